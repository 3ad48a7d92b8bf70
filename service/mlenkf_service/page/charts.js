// Plots over time. Plotly reads markup in labels, so no user's text is given to it.

import { element } from "./dom.js";

const MOST_BUCKETS = 700;
export const INK = "#1c2430";
export const FONT = { family: "system-ui, sans-serif", color: INK };
const COLOURS = { filtered: "#1b5fad", smoothed: "#00836b", forecast: "#c25400" };

// The rows in view. Where they are too many to draw, the lowest and the highest of each bucket.
function thinned({ at, y }, [from, to]) {
  const inView = [...y.keys()].filter((row) => y[row] !== null && (at[row + 1] ?? at[row]) >= from && (at[row - 1] ?? at[row]) <= to);
  const size = Math.ceil(inView.length / MOST_BUCKETS);
  if (size <= 2) return inView;
  const rows = [];
  for (let first = 0; first < inView.length; first += size) {
    const bucket = inView.slice(first, first + size);
    const ends = [-1, 1].map((sign) => bucket.reduce((best, row) => (sign * y[row] > sign * y[best] ? row : best)));
    rows.push(...ends.sort((a, b) => a - b));
  }
  return rows;
}

// Dates are drawn in UTC, which is also how Plotly reads a number of milliseconds.
export function position(time) {
  if (typeof time === "number") return time;
  return Date.parse(time.replace(" ", "T") + (/[T ][\d:.]+$/.test(time) ? "Z" : ""));
}

function curve(times, y, style) {
  return { at: times.map(position), y, style };
}

function withBand(name, part, state) {
  const side = (sign) => part.mean.map((row, k) => row[state] + sign * 2 * Math.sqrt(part.variance[k][state]));
  const color = COLOURS[name];
  const mean = part.mean.map((row) => row[state]);
  if (mean.length === 1) {
    const bar = { array: [side(1)[0] - mean[0]] };
    return [curve(part.times, mean, { name, mode: "markers", marker: { color }, error_y: bar })];
  }
  const edge = { mode: "lines", line: { width: 0 }, showlegend: false, hoverinfo: "skip", legendgroup: name };
  return [
    curve(part.times, side(-1), edge),
    curve(part.times, side(1), { ...edge, fill: "tonexty", fillcolor: `${color}2b` }),
    curve(part.times, mean, { name, mode: "lines", line: { color, width: 1.6 }, legendgroup: name }),
  ];
}

function dots(result, reading, values, name) {
  const kindAt = (row) => (result.innovations.rejected[row][reading] ? "rejected" : (result.readings.censoring?.[row][reading] ?? ""));
  const marked = (kind) => values.map((value, row) => (kindAt(row) === kind ? value : null));
  const limit = (symbol) => ({ mode: "markers", marker: { color: INK, symbol, size: 8 } });
  const size = values.length > 500 ? 3 : 5;
  return [
    curve(result.times, marked(""), { name, mode: "markers", marker: { color: INK, size, opacity: 0.7 } }),
    curve(result.times, marked("<"), { name: "below a limit", ...limit("triangle-down-open") }),
    curve(result.times, marked(">"), { name: "above a limit", ...limit("triangle-up-open") }),
    curve(result.times, marked("rejected"), { name: "left out", mode: "markers", marker: { color: "#b3261e", symbol: "x" } }),
  ].filter(({ y }) => y.some((value) => value !== null));
}

function chart(parent, title, result, curves, shapes = []) {
  const box = element("div", { className: "chart", role: "img", ariaLabel: title });
  parent.append(element("h3", {}, title), box);
  const axis = { gridcolor: "#e8ebf0", zeroline: false, automargin: true };
  const layout = {
    xaxis: { ...axis, type: result.time_unit ? "date" : "linear" },
    yaxis: { ...axis },
    margin: { l: 45, r: 10, t: 28, b: 25 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    font: FONT,
    showlegend: true,
    shapes,
  };
  const traces = (range) =>
    curves.map((each) => {
      const rows = thinned(each, range);
      return { x: rows.map((row) => each.at[row]), y: rows.map((row) => each.y[row]), ...each.style };
    });
  const everything = [-Infinity, Infinity];
  Plotly.newPlot(box, traces(everything), layout, { responsive: true, displayModeBar: false });
  box.on("plotly_relayout", (change) => {
    if (!Object.keys(change).some((name) => name.startsWith("xaxis"))) return;
    const { autorange, range } = box.layout.xaxis;
    Plotly.react(box, traces(autorange ? everything : range.map(position)), box.layout);
  });
}

const readingsOf = (result, reading) => result.readings.values.map((row) => row[reading]);

export function stateChart(parent, result, state) {
  const name = result.states[state];
  const parts = Object.entries({ filtered: result, smoothed: result.smoothed, forecast: result.forecast });
  const curves = parts.filter(([, part]) => part).flatMap(([kind, part]) => withBand(kind, part, state));
  const direct = [...result.readings.of.keys()].filter((reading) => result.readings.of[reading] === name);
  const readings = direct.flatMap((reading) => dots(result, reading, readingsOf(result, reading), "readings"));
  chart(parent, `${name}, with a band of two standard deviations`, result, result.times.length > 500 ? [...readings, ...curves] : [...curves, ...readings]);
}

export function readingChart(parent, result, reading) {
  chart(parent, `Readings of ${result.readings.of[reading]}`, result, dots(result, reading, readingsOf(result, reading), "readings"));
}

export function innovationChart(parent, result, reading) {
  const { value, variance } = result.innovations;
  const scores = value.map((row, k) => (row[reading] === null || !variance[k][reading] ? null : row[reading] / Math.sqrt(variance[k][reading])));
  const usual = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: -2, y1: 2, fillcolor: "#56627318", line: { width: 0 }, layer: "below" };
  const title = `Innovations of ${result.readings.of[reading]}, in predicted deviations`;
  chart(parent, title, result, dots(result, reading, scores, "19 in 20 should lie in the band"), [usual]);
}

export function clearCharts(parent) {
  for (const box of parent.querySelectorAll(".chart")) Plotly.purge(box);
  parent.replaceChildren();
}
