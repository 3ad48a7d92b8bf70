// A result's tables: a fit's estimates and correlations, and a plan's levels.

import { element, hint } from "../dom.js";
import { short } from "../wording.js";

// The first cell of a row is its heading. A cell is text, or a `td` already.
function table(title, headers, rows) {
  const cell = (content) => (content instanceof Element ? content : element("td", {}, content));
  const line = ([name, ...cells]) => element("tr", {}, element("th", { scope: "row" }, name), ...cells.map(cell));
  const head = element("thead", {}, element("tr", {}, ...headers.map((header) => element("th", { scope: "col" }, header))));
  const whole = element("table", { ariaLabel: title }, head, element("tbody", {}, ...rows.map(line)));
  return element("div", {}, element("h4", {}, title), element("div", { className: "scroll" }, whole));
}

export function intervalText(interval) {
  const [low, high] = (interval ?? [null, null]).map((end) => (end === null ? null : short(end)));
  if (low && high) return `${low} to ${high}`;
  if (low || high) return low ? `${low} or more` : `${high} or less`;
  return "not determined";
}

// A result of an older release has no intervals.
export function estimates(title, { parameters, standard_errors: errors, intervals, derived }) {
  const row = (name, value, interval, error) => [name, short(value), ...(intervals ? [intervalText(interval)] : []), error];
  const rows = [
    ...Object.entries(parameters).map(([name, value]) => row(name, value, intervals?.[name], errors[name] === null ? "none" : short(errors[name], 3))),
    ...Object.entries(derived ?? {}).map(([name, { value, interval }]) => row(name, value, interval, "derived")),
  ];
  return rows.length ? [table(title, ["name", "estimate", ...(intervals ? ["95% interval"] : []), "standard error"], rows)] : [];
}

// An estimate without a standard error has none, and is left out.
export function correlations({ parameters, correlation }) {
  const names = Object.keys(parameters);
  const kept = [...names.keys()].filter((i) => correlation && correlation[i][i] !== null);
  if (kept.length < 2) return [];
  const shade = (value) => `background: rgb(${value > 0 ? "27 95 173" : "194 84 0"} / ${0.4 * Math.abs(value)})`;
  const cell = (value) => (value === null ? "none" : element("td", { style: shade(value) }, value.toFixed(2).replace("-0.00", "0.00")));
  const across = kept.slice(0, -1);
  const rows = kept.slice(1).map((i) => [names[i], ...across.map((j) => (j < i ? cell(correlation[i][j]) : ""))]);
  return [table("Correlations", ["with", ...across.map((j) => names[j])], rows)];
}

export function levels({ levels: each, members, replicas, scheme, step, grid, note, seed }, axes) {
  const cells = (k) => axes.map((_, axis) => (grid[axis] ?? grid) * 2 ** k);
  const work = each.map((level, k) => level.cost * members[k]);
  const whole = work.reduce((sum, part) => sum + part, 0) || 1;
  const rows = each.map((level, k) => [k, ...(grid ? [cells(k).join(" × ")] : []), short(step / 2 ** k), members[k], short(level.mean), short(level.variance), `${Math.round((100 * work[k]) / whole)}%`]);
  return [
    table("What each level contributed", ["level", ...(grid ? ["cells"] : []), "step", "members", "to the mean", "variance", "of the steps"], rows),
    hint(`${replicas} replicas, scheme ${scheme}, seed ${seed}. ${note ?? ""}`),
  ];
}
