// The first screen's examples, each with a sketch of its first reading.

import { byId, element } from "./dom.js";
import { presetTitle } from "./wording.js";

const [WIDTH, HEIGHT, MARGIN] = [400, 90, 5];

function sketch(rows) {
  const values = rows.map((row) => [row].flat()[0]).filter((value) => typeof value === "number");
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const canvas = element("canvas", { width: WIDTH, height: HEIGHT, ariaHidden: "true" });
  const pen = Object.assign(canvas.getContext("2d"), { strokeStyle: "#1b5fad", lineWidth: 3, lineJoin: "round" });
  values.forEach((value, row) => pen.lineTo((WIDTH * row) / (values.length - 1), MARGIN + ((HEIGHT - 2 * MARGIN) * (high - value)) / (high - low)));
  pen.stroke();
  return canvas;
}

export function showExamples(presets, run) {
  const card = ({ name, description, example }) =>
    element("button", { type: "button", onclick: () => run(name) }, sketch(example.observations.values), element("strong", {}, presetTitle(name)), element("small", {}, description));
  byId("examples").lastElementChild.replaceChildren(...presets.map(card));
}
