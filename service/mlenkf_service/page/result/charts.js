// What all plots share, and curves against time. Plotly reads markup in labels, so no user's text is given to it.

import { element } from "../dom.js";

const MOST_BUCKETS = 700;
export const INK = "#1c2430";
export const BLUE = "#1b5fad";
export const FONT = { family: '-apple-system, "Segoe UI", Roboto, "Liberation Sans", sans-serif', color: "#566273" };
export const AXIS = { gridcolor: "#edf0f4", zeroline: false, automargin: true, exponentformat: "e", ticklabelstandoff: 4 };
export const CONFIG = { responsive: true, displayModeBar: false };

// The rows in view. Where they are too many to draw, the lowest and the highest of each bucket.
// A curve whose scatter is to be judged gets an even sample instead, as its extremes would overstate that.
function thinned({ at, y, isSampled }, [from, to]) {
  const inView = [...y.keys()].filter((row) => y[row] !== null && (at[row + 1] ?? at[row]) >= from && (at[row - 1] ?? at[row]) <= to);
  const size = Math.ceil(inView.length / MOST_BUCKETS);
  if (size <= 2) return inView;
  if (isSampled) return inView.filter((_, place) => place % Math.ceil(size / 4) === 0);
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

export const curve = (times, y, style) => ({ at: times.map(position), y, style });
export const column = (rows, index) => rows.map((row) => row[index]);
export const dots = (count) => ({ mode: "markers", marker: { color: INK, size: count > 500 ? 3 : 5, opacity: count > 500 ? 0.5 : 0.75 } });

// A title, and then the box to draw in.
export const figure = (title) => element("div", {}, element("h4", {}, title), element("div", { className: "chart", role: "img", ariaLabel: title }));

// It is drawn once its neighbours stand beside it, as they decide its width, and the plots above it can be seen meanwhile.
export function plot(parent, title, traces, { xaxis, yaxis, ...more }, whenDrawn = () => {}) {
  const box = parent.appendChild(figure(title)).lastChild;
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" };
  const layout = { xaxis: { ...AXIS, ...xaxis }, yaxis: { ...AXIS, ...yaxis }, margin: { l: 45, r: 10, t: 8, b: 25 }, legend, font: FONT, showlegend: false, ...more };
  setTimeout(() => box.isConnected && Plotly.newPlot(box, traces, layout, CONFIG).then(whenDrawn));
}

// Zooming in brings back the rows that were thinned out. Those before `from` are left out.
export function timeChart(parent, title, curves, { hasDates, from = -Infinity, ...layout }) {
  const traces = (range) =>
    curves.map((each) => {
      const rows = thinned(each, range);
      return { x: rows.map((row) => each.at[row]), y: rows.map((row) => each.y[row]), ...each.style };
    });
  const everything = [from, Infinity];
  plot(parent, title, traces(everything), { xaxis: { type: hasDates ? "date" : "linear" }, ...layout }, (box) =>
    box.on("plotly_relayout", (change) => {
      if (!Object.keys(change).some((name) => name.startsWith("xaxis"))) return;
      const { autorange, range } = box.layout.xaxis;
      Plotly.react(box, traces(autorange ? everything : range.map(position)), box.layout);
    }),
  );
}

export function clearCharts(parent) {
  for (const box of parent.querySelectorAll(".chart")) Plotly.purge(box);
  parent.replaceChildren();
}
