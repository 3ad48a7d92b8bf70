// Whether the model fits: its standardised innovations should be independent, and standard normal.

import { element } from "../dom.js";
import { BLUE, column, dots, plot, timeChart } from "./charts.js";
import { marked, readingName } from "./estimates.js";

const MOST_QUANTILES = 1000;
const FEWEST_INNOVATIONS = 5;

// The layout of a plot with a grey band from -height to height, and room beyond it.
const withBand = (height) => ({
  shapes: [{ type: "rect", xref: "paper", x0: 0, x1: 1, y0: -height, y1: height, fillcolor: "#56627318", line: { width: 0 }, layer: "below" }],
  yaxis: { autorangeoptions: { include: [-1.5 * height, 1.5 * height] } },
});

// Abramowitz and Stegun 26.2.23, whose error is below 0.00045.
function normalQuantile(probability) {
  const t = Math.sqrt(-2 * Math.log(Math.min(probability, 1 - probability)));
  const distance = t - (2.515517 + 0.802853 * t + 0.010328 * t ** 2) / (1 + 1.432788 * t + 0.189269 * t ** 2 + 0.001308 * t ** 3);
  return probability < 0.5 ? -distance : distance;
}

function correlogram(parent, { value, by_chance: byChance }, reading, count) {
  const y = column(value, reading).slice(0, Math.floor(count / 3));
  const bars = { type: "bar", x: y.map((_, lag) => lag + 1), y, width: y.length < 10 ? 0.2 : 0.5, marker: { color: BLUE }, hoverinfo: "x+y" };
  const xaxis = { title: { text: "lag in rows" }, dtick: y.length < 10 ? 1 : undefined };
  plot(parent, "Their autocorrelation", [bars], { xaxis, ...withBand(byChance[reading]) });
}

function quantilePlot(parent, present) {
  const sorted = present.toSorted((a, b) => a - b);
  const stride = Math.ceil(sorted.length / MOST_QUANTILES);
  const ranks = [...sorted.keys()].filter((rank) => rank % stride === 0 || Math.min(rank, sorted.length - 1 - rank) < MOST_QUANTILES / 10);
  const x = ranks.map((rank) => normalQuantile((rank + 0.5) / sorted.length));
  const ends = [x[0], x.at(-1)];
  const diagonal = { x: ends, y: ends, mode: "lines", line: { color: BLUE, width: 1.2 }, hoverinfo: "skip" };
  const points = { x, y: ranks.map((rank) => sorted[rank]), ...dots(x.length), hoverinfo: "x+y" };
  plot(parent, "Their quantiles", [points, diagonal], { xaxis: { title: { text: "standard normal quantile" } } });
}

export function residualCharts(parent, result, reading) {
  const { value, variance, rejected, autocorrelation } = result.innovations;
  const scores = value.map((row, k) => (row[reading] === null || !variance[k][reading] ? null : row[reading] / Math.sqrt(variance[k][reading])));
  const [above, below] = [0, 1].map(() => parent.appendChild(element("div", { className: "beside" })));
  const title = `Standardised innovations of ${readingName(result, reading)}`;
  const points = marked(result, reading, scores, "innovations").map((each) => ({ ...each, isSampled: true }));
  timeChart(above, title, points, { hasDates: Boolean(result.time_unit), ...withBand(2) });
  const present = scores.filter((score, row) => score !== null && !rejected[row][reading]);
  if (present.length < FEWEST_INNOVATIONS) return;
  if (autocorrelation) correlogram(below, autocorrelation, reading, present.length); // an older release stored none
  quantilePlot(below, present);
}
