// The readings as they were understood, and why the suggested model is what it is.

import { byId, element, hint } from "./dom.js";
import { clearCharts, column, curve, dots, timeChart } from "./result/charts.js";
import { counted } from "./wording.js";

const MOST_CHARTS = 4;

let drawn = null;

export function showPreview(preview, notes) {
  byId("preview").hidden = !preview;
  byId("notes").replaceChildren(...notes.map((note) => element("li", {}, note)));
  if (preview === drawn) return;
  drawn = preview;
  const box = byId("preview-charts");
  clearCharts(box);
  if (!preview) return;
  const { times, values, names, series } = preview;
  box.className = names.length > 1 ? "beside" : "";
  for (const [reading, name] of names.slice(0, MOST_CHARTS).entries()) {
    const style = { ...dots(times.length), hoverinfo: "x+y", ...(series ? {} : { mode: "lines+markers", line: { color: "#1b5fad66", width: 1 } }) };
    timeChart(box, name, [curve(times, column(values, reading), style)], { hasDates: typeof times[0] === "string" });
  }
  if (names.length > MOST_CHARTS) box.append(hint(`The first ${MOST_CHARTS} of ${counted(names.length, "reading")} are drawn.`));
}
