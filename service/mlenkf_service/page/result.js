// A finished job's result: what was done, warnings, plots and tables.

import { clearCharts, innovationChart, readingChart, stateChart } from "./charts.js";
import { element } from "./dom.js";
import { fieldMaps, fieldNames } from "./maps.js";
import { labelsOf, ofOneSeries } from "./series.js";

const CHARTS_AT_ONCE = 4;

const short = (number) => (number === null ? "none" : String(Number(number.toPrecision(4))));
const hint = (text) => element("p", { className: "hint" }, text);

function table(title, headers, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const body = element("table", {}, line("th", headers), ...rows.map((cells) => line("td", cells)));
  return [element("h3", {}, title), element("div", { className: "scroll" }, body)];
}

function summary({ plan, accuracy, source, times, series, log_likelihood: likelihood, log_likelihood_error: doubt }) {
  const rows = `${times.length} rows${series ? ` of ${labelsOf(series).length} series` : ""}`;
  const bar = doubt ? ` ± ${Number(doubt.toPrecision(2))}` : "";
  const sentences = [`${rows} by ${plan.method} in ${short(plan.seconds)} s. Log-likelihood ${likelihood.toFixed(2)}${bar}.`];
  if (accuracy) {
    const share = Math.max(...accuracy.estimated_error.map((error, state) => error / accuracy.tolerance[state]));
    sentences.push(`Accuracy ${accuracy.met ? "met" : "not met"}: the estimated error of the means is ${Math.round(100 * share)}% of the tolerance.`);
  }
  if (source?.value_columns.length) sentences.push(`Read ${source.value_columns.slice(0, 6).join(", ")} against ${source.time_column ?? "1 to N"}.`);
  if (source?.date_format) sentences.push(`Dates: ${source.date_format}.`);
  return hint(sentences.join(" "));
}

function levels({ levels: each, members, replicas, scheme, step, grid, note, seed }, axes) {
  const cells = (k) => axes.map((_, axis) => (grid[axis] ?? grid) * 2 ** k);
  const work = each.map((level, k) => level.cost * members[k]);
  const whole = work.reduce((sum, part) => sum + part, 0) || 1;
  const rows = each.map((level, k) => [k, ...(grid ? [cells(k).join(" × ")] : []), short(step / 2 ** k), members[k], short(level.mean), short(level.variance), `${Math.round((100 * work[k]) / whole)}%`]);
  return [
    ...table("What each level contributed", ["level", ...(grid ? ["cells"] : []), "step", "members", "to the mean", "variance", "of the steps"], rows),
    hint(`${replicas} replicas, scheme ${scheme}, seed ${seed}. ${note ?? ""}`),
  ];
}

function fitted(title, { parameters, standard_errors: errors }) {
  const rows = Object.entries(parameters).map(([name, value]) => [name, short(value), short(errors[name])]);
  return rows.length ? table(title, ["name", "estimate", "standard error"], rows) : [];
}

// Draws a few of the named things at a time, with a menu if there are more.
function gallery(parent, label, names, draw) {
  const shown = element("div");
  const firsts = [...names.keys()].filter((index) => index % CHARTS_AT_ONCE === 0);
  const group = (first) => [...names.keys()].slice(first, first + CHARTS_AT_ONCE);
  const show = (first) => {
    clearCharts(shown);
    for (const index of group(first)) draw(shown, index);
  };
  if (firsts.length > 1) {
    const options = firsts.map((first) => element("option", { value: first }, group(first).map((index) => names[index]).join(", ")));
    parent.append(element("label", {}, label, element("select", { onchange: (event) => show(Number(event.target.value)) }, ...options)));
  }
  parent.append(shown);
  show(0);
}

function plots(parent, result) {
  if (result.grid) gallery(parent, "Fields", fieldNames(result), (into, field) => fieldMaps(into, result, field));
  else gallery(parent, "States", result.states, (into, state) => stateChart(into, result, state));
  gallery(parent, "Readings", result.readings.of, (into, reading) => {
    if (!result.states.includes(result.readings.of[reading])) readingChart(into, result, reading);
    innovationChart(into, result, reading);
  });
}

// One series at a time, with a menu.
function plotsBySeries(parent, result) {
  const shown = element("div");
  const labels = labelsOf(result.series);
  const show = (label) => {
    clearCharts(shown);
    if (result.fit?.series) shown.append(...fitted("Fitted in this series", result.fit.series[label]));
    plots(shown, ofOneSeries(result, label));
  };
  const menu = element("select", { id: "series", onchange: (event) => show(labels[event.target.selectedIndex]) }, ...labels.map((label) => element("option", {}, String(label))));
  parent.append(element("label", {}, "Series", menu), shown);
  show(labels[0]);
}

export function showResult(parent, result) {
  clearCharts(parent);
  if (!result) return;
  parent.append(summary(result), ...result.warnings.map(({ message }) => element("p", { className: "warning" }, message)));
  if (result.fit) parent.append(...fitted("Fitted parameters", result.fit));
  (result.series ? plotsBySeries : plots)(parent, result);
  if (result.plan.levels.length) parent.append(...levels(result.plan, Object.keys(result.grid ?? {})));
}
