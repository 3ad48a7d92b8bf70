// Whether the model fits: its standardised innovations should be independent, and standard normal.

import { element } from "../dom.js";
import { BLUE, dots, plot, timeChart } from "./charts.js";
import { marked, readingName } from "./estimates.js";

const MOST_LAGS = 60;
const MOST_QUANTILES = 1000;
const FEWEST_INNOVATIONS = 5;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// The layout of a plot with a grey band from -height to height, and room beyond it.
const withBand = (height) => ({
  shapes: [{ type: "rect", xref: "paper", x0: 0, x1: 1, y0: -height, y1: height, fillcolor: "#56627318", line: { width: 0 }, layer: "below" }],
  yaxis: { autorangeoptions: { include: [-1.5 * height, 1.5 * height] } },
});

// At lags of 1 row and more. A gap keeps its place, and adds nothing.
function autocorrelations(scores, present) {
  const mean = sum(present) / present.length;
  const centred = scores.map((score) => (score === null ? 0 : score - mean));
  const covariance = (lag) => centred.reduce((total, value, row) => total + value * (centred[row + lag] ?? 0), 0);
  const variance = covariance(0) || 1;
  return Array.from({ length: Math.min(MOST_LAGS, Math.floor(present.length / 3)) }, (_, lag) => covariance(lag + 1) / variance);
}

// Abramowitz and Stegun 26.2.23, whose error is below 0.00045.
function normalQuantile(probability) {
  const t = Math.sqrt(-2 * Math.log(Math.min(probability, 1 - probability)));
  const distance = t - (2.515517 + 0.802853 * t + 0.010328 * t ** 2) / (1 + 1.432788 * t + 0.189269 * t ** 2 + 0.001308 * t ** 3);
  return probability < 0.5 ? -distance : distance;
}

function correlogram(parent, scores, present) {
  const y = autocorrelations(scores, present);
  const bars = { type: "bar", x: y.map((_, lag) => lag + 1), y, width: y.length < 10 ? 0.2 : 0.5, marker: { color: BLUE }, hoverinfo: "x+y" };
  const xaxis = { title: { text: "lag in rows" }, dtick: y.length < 10 ? 1 : undefined };
  plot(parent, "Their autocorrelation", [bars], { xaxis, ...withBand(2 / Math.sqrt(present.length)) });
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
  const { value, variance, rejected } = result.innovations;
  const scores = value.map((row, k) => (row[reading] === null || !variance[k][reading] ? null : row[reading] / Math.sqrt(variance[k][reading])));
  const [above, below] = [0, 1].map(() => parent.appendChild(element("div", { className: "beside" })));
  const title = `Standardised innovations of ${readingName(result, reading)}`;
  const points = marked(result, reading, scores, "innovations").map((each) => ({ ...each, isSampled: true }));
  timeChart(above, title, points, { hasDates: Boolean(result.time_unit), ...withBand(2) });
  const used = scores.map((score, row) => (rejected[row][reading] ? null : score));
  const present = used.filter((score) => score !== null);
  if (present.length < FEWEST_INNOVATIONS) return;
  correlogram(below, used, present);
  quantilePlot(below, present);
}
