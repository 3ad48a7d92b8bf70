// A field as a map with its sensors, beside its deviation, with a slider for time. Plotly is given no user's text.

import { element, hint } from "../dom.js";
import { AXIS, CONFIG, FONT, INK, figure, position } from "./charts.js";

const KINDS = { mean: "Viridis", "standard deviation": "Cividis" };
const MOST_ROWS_IN_A_MAP = 400;
const SENSOR = { mode: "markers", marker: { color: "#fff", size: 7, line: { color: INK, width: 1 } }, hoverinfo: "x+y" };

export const fieldNames = ({ states }) => states.filter((state) => state.endsWith("[0]")).map((state) => state.slice(0, -3));

function extent(rows) {
  let [zmin, zmax] = [Infinity, -Infinity];
  for (const row of rows) for (const value of row) [zmin, zmax] = [Math.min(zmin, value), Math.max(zmax, value)];
  return { zmin, zmax };
}

function layout(yaxis = {}, more = {}) {
  return { xaxis: { ...AXIS }, yaxis: { ...AXIS, ...yaxis }, margin: { l: 40, r: 10, t: 8, b: 25 }, font: FONT, showlegend: false, ...more };
}

// One field's rows, with the forecasts after them.
function fieldOf(result, index) {
  const name = fieldNames(result)[index];
  const axes = Object.values(result.grid);
  const points = result.states.length / fieldNames(result).length;
  const parts = [result, result.forecast].filter(Boolean);
  const own = (table) => parts.flatMap((part) => part[table]).map((row) => row.slice(index * points, (index + 1) * points));
  const values = [own("mean"), own("variance").map((row) => row.map(Math.sqrt))];
  const { sensors, values: readings } = result.readings;
  const takenAt = (row) =>
    sensors.flatMap((sensor, j) => (sensor?.field === name && (readings[row]?.[j] ?? null) !== null ? [sensor.positions[row]] : []));
  return { name, axes, times: parts.flatMap((part) => part.times), values, extents: values.map(extent), takenAt };
}

const heatmap = (field, kind, cells) => ({ type: "heatmap", colorscale: Object.values(KINDS)[kind], colorbar: { thickness: 10 }, ...field.extents[kind], ...cells });

function onTwoAxes(field, kind, row) {
  const [x, y] = field.axes;
  const z = [...y.keys()].map((j) => x.map((_, i) => field.values[kind][row][i * y.length + j]));
  const taken = field.takenAt(row);
  return [[heatmap(field, kind, { x, y, z }), { ...SENSOR, x: taken.map(([a]) => a), y: taken.map(([, b]) => b) }], layout()];
}

// Against time, with a line at the slider's. Of rows with equal times, the last is drawn.
function onOneAxis(field, kind, row) {
  const at = field.times.map(position);
  const distinct = [...at.keys()].filter((each) => at[each] !== at[each + 1]);
  const rows = distinct.filter((_, k) => k % Math.ceil(distinct.length / MOST_ROWS_IN_A_MAP) === 0);
  const taken = rows.flatMap((each) => field.takenAt(each).map(([x]) => [x, at[each]]));
  const cells = { x: field.axes[0], y: rows.map((each) => at[each]), z: rows.map((each) => field.values[kind][each]) };
  const dots = { ...SENSOR, marker: { ...SENSOR.marker, size: rows.length > 40 ? 3 : 6 }, x: taken.map(([x]) => x), y: taken.map(([, time]) => time) };
  const now = { type: "line", xref: "paper", x0: 0, x1: 1, y0: at[row], y1: at[row], line: { color: "#fff", width: 2 } };
  return [[heatmap(field, kind, cells), dots], layout({ type: typeof field.times[0] === "number" ? "linear" : "date" }, { shapes: [now] })];
}

function profile(field, row) {
  const [[x], [mean, deviation]] = [field.axes, field.values.map((rows) => rows[row])];
  const side = (sign) => ({ x, y: mean.map((value, i) => value + sign * 2 * deviation[i]), mode: "lines", line: { width: 0 }, hoverinfo: "skip" });
  const sensors = field.takenAt(row).map(([at]) => ({ type: "line", yref: "paper", x0: at, x1: at, y0: 0, y1: 1, line: { color: INK, width: 1, dash: "dot" } }));
  const [{ zmin, zmax }, { zmax: widest }] = field.extents;
  const traces = [side(-1), { ...side(1), fill: "tonexty", fillcolor: "#1b5fad2b" }, { x, y: mean, mode: "lines", line: { color: "#1b5fad" } }];
  return [traces, layout({ range: [zmin - 2 * widest, zmax + 2 * widest] }, { shapes: sensors })];
}

export function fieldMaps(parent, result, index) {
  const field = fieldOf(result, index);
  const [across, up = "time"] = Object.keys(result.grid);
  const charts = [];
  const chart = (title, draw) => {
    const made = figure(title);
    charts.push([made.lastChild, draw]);
    return made;
  };
  const map = field.axes.length === 1 ? onOneAxis : onTwoAxes;
  const maps = Object.keys(KINDS).map((title, kind) => chart(`${field.name}: ${title}`, (row) => map(field, kind, row)));

  const when = element("span");
  const slider = element("input", { type: "range", min: 0, max: field.times.length - 1, value: result.times.length - 1 });
  slider.oninput = () => {
    const row = Number(slider.value);
    when.textContent = slider.ariaValueText = `${field.times[row]}${row < result.times.length ? "" : " (forecast)"}`;
    for (const [box, draw] of charts) Plotly.react(box, ...draw(row), CONFIG);
  };
  parent.append(
    element("div", { className: "maps beside" }, ...maps),
    hint(`${across} runs across and ${up} runs up. Dots mark the readings.`),
    element("label", {}, "Time ", when, slider),
  );
  if (field.axes.length === 1) parent.append(chart(`${field.name} at that time, with a band of two standard deviations`, (row) => profile(field, row)));
  slider.oninput();
}
