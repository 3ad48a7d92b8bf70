// A finished job's result, from the answer to the checks on it.

import { element, hint } from "../dom.js";
import { isCaution, short } from "../wording.js";
import { clearCharts } from "./charts.js";
import { readingName, signalCharts, stateChart } from "./estimates.js";
import { fieldMaps, fieldNames } from "./maps.js";
import { residualCharts } from "./residuals.js";
import { labelsOf, ofOneSeries } from "./series.js";
import { correlations, estimates, intervalText, levels } from "./tables.js";

const CHARTS_AT_ONCE = 4;
const MOST_DERIVED_FACTS = 3;
const MOST_SKIPPED_RUNS = 6;
const METHODS = { kalman: "Kalman, exact", mlenkf: "multilevel EnKF", enkf: "EnKF", particle: "particles" };

function facts({ plan, accuracy, fit, log_likelihood: likelihood, log_likelihood_error: doubt }) {
  const derived = Object.entries(fit?.derived ?? {}).slice(0, MOST_DERIVED_FACTS);
  const shown = [
    ...derived.map(([name, { value, interval }]) => [`${name}, with its 95% interval`, `${short(value)} (${intervalText(interval)})`]),
    ["Log-likelihood", `${likelihood.toFixed(2)}${doubt ? ` ± ${short(doubt, 2)}` : ""}`],
    ["AIC", fit?.aic?.toFixed(2)],
    ["Method", METHODS[plan.method]],
    ["Accuracy", accuracy && (accuracy.met ? "met" : "not met")],
    ["Computed in", `${short(plan.seconds, 2)} s`],
  ];
  const fact = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  return element("dl", { className: "facts" }, ...shown.filter(([, value]) => value).map(fact));
}

function skippedLines({ rows_read: rows, lines_skipped: runs }) {
  const named = runs.slice(0, MOST_SKIPPED_RUNS).map(({ first, last, reason }) => `${first}${last > first ? `–${last}` : ""} (${reason})`);
  return `Rows: ${rows}. Lines skipped: ${named.join(", ")}${runs.length > MOST_SKIPPED_RUNS ? " and more" : ""}.`;
}

function howItRan({ accuracy, source, time_unit: unit }) {
  const sentences = [];
  if (source?.value_columns.length) sentences.push(`Read ${source.value_columns.slice(0, 6).join(", ")} against ${source.time_column ?? "1 to N"}.`);
  if (source?.lines_skipped?.length) sentences.push(skippedLines(source));
  if (source?.date_format) sentences.push(`Dates: ${source.date_format}.`);
  if (unit) sentences.push(`The unit of t is one ${unit}.`);
  if (accuracy) {
    const share = Math.max(...accuracy.estimated_error.map((error, state) => error / accuracy.tolerance[state] || 0));
    sentences.push(`The estimated error of the means is ${Math.round(100 * share)}% of the tolerance.`);
  }
  return hint(sentences.join(" "));
}

const messages = (warnings, className) => warnings.map(({ message }) => element("p", { className }, message));
const part = (parent, title, ...children) => parent.appendChild(element("section", { className: "part", ariaLabel: title }, element("h3", {}, title), ...children));

// Draws one of several choices, with a menu unless there is only one.
function chooser(parent, label, choices, draw, className = "") {
  const shown = element("div", { className });
  const show = (choice) => {
    clearCharts(shown);
    draw(shown, choice);
  };
  const menu = element("select", { ariaLabel: label, onchange: () => show(menu.selectedIndex) }, ...choices.map((choice) => element("option", {}, choice)));
  parent.append(...(choices.length > 1 ? [element("label", { className: "menu" }, label, menu)] : []), shown);
  show(0);
}

// Draws a few of the named things at a time.
function gallery(parent, label, names, draw, className) {
  const firsts = [...names.keys()].filter((index) => index % CHARTS_AT_ONCE === 0);
  const groups = firsts.map((first) => names.slice(first, first + CHARTS_AT_ONCE));
  const drawGroup = (into, group) => groups[group].forEach((_, place) => draw(into, firsts[group] + place));
  chooser(parent, label, groups.map((group) => group.join(", ")), drawGroup, className);
}

function states(parent, result) {
  if (result.grid) return gallery(part(parent, "Fields"), "Fields shown", fieldNames(result), (into, field) => fieldMaps(into, result, field));
  const read = new Set(result.readings.of); // those states are the signal
  const unread = [...result.states.keys()].filter((state) => !read.has(result.states[state]));
  const draw = (into, index) => stateChart(into, result, unread[index]);
  if (unread.length) gallery(part(parent, "States"), "States shown", unread.map((state) => result.states[state]), draw, "beside");
}

function oneSeries(parent, result, ownFit) {
  const { fit, grid } = result;
  const readings = result.readings.of.map((_, reading) => readingName(result, reading));
  const signal = part(parent, "Signal", hint("What the readings measure, without their noise, ± 2 standard deviations."));
  gallery(signal, "Readings shown", readings, (into, reading) => signalCharts(into, result, reading), grid || readings.length > 2 ? "beside" : "");
  if (fit) {
    const tables = [...estimates("Fitted parameters", fit), ...(ownFit ? estimates("Fitted in this series", ownFit) : []), ...correlations(fit)];
    part(parent, "Fit", element("div", { className: "beside tables" }, ...tables), ...messages(result.warnings.filter((each) => !isCaution(each)), "finding"));
  }
  states(parent, result);
  const residuals = part(parent, "Residuals", hint("If the model is right, 19 in 20 lie in the grey bands, and the quantiles follow the line."));
  chooser(residuals, "Residuals of", readings, (into, reading) => residualCharts(into, result, reading));
}

export function showResult(parent, result) {
  clearCharts(parent);
  if (!result) return;
  parent.append(facts(result), howItRan(result), ...messages(result.warnings.filter(isCaution), "warning"));
  if (result.series) {
    const labels = labelsOf(result.series);
    chooser(parent, "Series", labels, (into, index) => oneSeries(into, ofOneSeries(result, labels[index]), result.fit?.series?.[labels[index]]));
  } else oneSeries(parent, result);
  if (result.plan.levels.length) part(parent, "Plan", ...levels(result.plan, Object.keys(result.grid ?? {})));
}
