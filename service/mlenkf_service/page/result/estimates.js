// The signal and the states against time: filtered, smoothed and forecast, each with its band.

import { BLUE, INK, column, curve, dots, position, timeChart } from "./charts.js";

const COLOURS = { filtered: BLUE, smoothed: "#00836b", forecast: "#c25400" };
const SHORT_FORECAST = 0.15; // as a share of the rows' span; such a forecast gets a closer look
const HORIZONS_BEFORE_IT = 2;

export const readingName = ({ source, readings }, reading) => source?.value_columns[reading] ?? readings.of[reading];

function withBand(name, times, { mean: means, variance }, index, visible = true) {
  const [mean, color] = [column(means, index), COLOURS[name]];
  const side = (sign) => mean.map((value, row) => (value === null || variance[row][index] === null ? null : value + sign * 2 * Math.sqrt(variance[row][index])));
  if (mean.length === 1) {
    const bar = { array: [side(1)[0] - mean[0]] };
    return [curve(times, mean, { name, visible, mode: "markers", marker: { color }, error_y: bar })];
  }
  const line = { mode: "lines", visible, legendgroup: name };
  const centre = curve(times, mean, { ...line, name, line: { color, width: 1.6 } });
  const edge = { ...line, line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
  return [{ ...centre, y: side(-1), style: edge }, { ...centre, y: side(1), style: { ...edge, fill: "tonexty", fillcolor: `${color}33` } }, centre];
}

// Beside the smoothed curve, the filtered one waits in the legend: its first rows' band can dwarf all else.
function bands(result, momentsOf, index) {
  const parts = Object.entries({ filtered: result, smoothed: result.smoothed, forecast: result.forecast }).filter(([, part]) => part);
  return parts.flatMap(([name, part]) => withBand(name, part.times, momentsOf(part), index, name === "filtered" && result.smoothed ? "legendonly" : true));
}

// The values of one reading, marked by what became of them.
export function marked(result, reading, values, name) {
  const kindAt = (row) => (result.innovations.rejected[row][reading] ? "rejected" : (result.readings.censoring?.[row][reading] ?? ""));
  const only = (kind) => values.map((value, row) => (kindAt(row) === kind ? value : null));
  const limit = (symbol) => ({ mode: "markers", marker: { color: INK, symbol, size: 8 } });
  return [
    curve(result.times, only(""), { name, ...dots(values.length) }),
    curve(result.times, only("<"), { name: "below a limit", ...limit("triangle-down-open") }),
    curve(result.times, only(">"), { name: "above a limit", ...limit("triangle-up-open") }),
    curve(result.times, only("rejected"), { name: "left out", mode: "markers", marker: { color: "#b3261e", symbol: "x" } }),
  ].filter(({ y }) => y.some((value) => value !== null));
}

// The signal of a binomial reading is a probability, so its counts are drawn as shares of their trials.
function readingPoints(result, reading) {
  const { values, trials } = result.readings;
  const share = (count, of) => (count === null || of === 0 ? null : count / (of ?? 1));
  return marked(result, reading, values.map((row, k) => share(row[reading], trials?.[k][reading])), "readings");
}

function filledGaps(result, reading) {
  const { mean } = (result.smoothed ?? result).signal;
  const filled = result.readings.values.map((row, k) => (row[reading] === null ? mean[k][reading] : null));
  const marker = { color: "#a1309b", size: filled.length > 500 ? 4 : 7, symbol: "diamond" };
  return filled.some((value) => value !== null) ? [curve(result.times, filled, { name: "gaps filled", mode: "markers", marker })] : [];
}

const layered = (result, curves, points) => (result.times.length > 500 ? [...points, ...curves] : [...curves, ...points]);
const layoutOf = (result) => ({ hasDates: Boolean(result.time_unit), showlegend: true });

// A result of an older release has no signal. What it can show is the readings, and the state if they are of one.
function signalCurves(result, reading) {
  const points = readingPoints(result, reading);
  if (result.signal) return [...layered(result, bands(result, (part) => part.signal, reading), points), ...filledGaps(result, reading)];
  const state = result.states.indexOf(result.readings.of[reading]);
  return layered(result, state < 0 ? [] : bands(result, (part) => part, state), points);
}

export function signalCharts(parent, result, reading) {
  const [name, curves] = [readingName(result, reading), signalCurves(result, reading)];
  timeChart(parent, name, curves, layoutOf(result));
  if (!result.forecast?.signal) return;
  const [first, last, end] = [result.times[0], result.times.at(-1), result.forecast.times.at(-1)].map(position);
  if (result.forecast.times.length > 1 && end - last < SHORT_FORECAST * (last - first)) {
    timeChart(parent, `${name}: the last rows and the forecast`, curves, { ...layoutOf(result), showlegend: false, from: last - HORIZONS_BEFORE_IT * (end - last) });
  }
}

export function stateChart(parent, result, state) {
  timeChart(parent, result.states[state], bands(result, (part) => part, state), layoutOf(result));
}
