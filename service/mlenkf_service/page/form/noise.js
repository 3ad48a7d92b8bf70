// The readings' noise: a Gaussian covariance, or a distribution for all readings or for each.

import { byId, element } from "../dom.js";
import { grow, line, menuOf } from "./controls.js";
import { edit, get, set } from "./draft.js";
import { aloneOrList, asText, entry, listOf, matrix, pairsOf } from "./notation.js";

const [COVARIANCE, NOISE] = ["model.observation_covariance", "model.observation_noise"];
const DISTRIBUTIONS = {
  normal: ["normal, by its deviation", { sd: "Standard deviation" }],
  student_t: ["Student's t", { scale: "Scale", df: "Degrees of freedom" }],
  poisson: ["Poisson counts", {}],
  negative_binomial: ["negative binomial counts", { size: "Size" }],
  binomial: ["binomial counts", { trials: "Trials" }],
};
const CHOICES = Object.entries(DISTRIBUTIONS).map(([name, [text]]) => [name, text]);
const GAUSSIAN = ["", "Gaussian"];

let lastCovariance; // for when the user comes back to it

function replace(noises) {
  lastCovariance = get(COVARIANCE) ?? lastCovariance;
  edit(NOISE, () => set(NOISE, noises.length ? aloneOrList(noises) : undefined));
  edit(COVARIANCE, () => set(COVARIANCE, noises.length ? undefined : lastCovariance));
}

function rearrange(noises, focused) {
  replace(noises);
  showNoise();
  byId("noise").querySelectorAll("select")[focused].focus();
  byId("noise").dispatchEvent(new Event("input", { bubbles: true }));
}

function kind(noises, index) {
  const menu = menuOf(index ? CHOICES : [GAUSSIAN, ...CHOICES], noises[index]?.distribution ?? "");
  menu.onchange = () => rearrange(menu.value ? noises.toSpliced(index, 1, { distribution: menu.value }) : [], index);
  return element("label", {}, noises.length > 1 ? `Noise of reading ${index + 1}` : "Their noise", menu);
}

function covariance() {
  const box = element("textarea", { name: COVARIANCE, value: matrix.write(get(COVARIANCE)), placeholder: "one, m, or [rows]", spellcheck: false });
  box.oninput = () => edit(COVARIANCE, () => set(COVARIANCE, box.value.trim() ? matrix.read(box.value.trim()) : undefined));
  return element("label", {}, "Variance", box);
}

function entries(noises, index) {
  return pairsOf(DISTRIBUTIONS[noises[index]?.distribution]?.[1]).map(([name, title]) => {
    const box = line(asText(noises[index][name]), { name: `${NOISE}${noises.length > 1 ? `[${index}]` : ""}.${name}` });
    box.oninput = () => {
      noises[index] = { ...noises[index], [name]: box.value.trim() ? entry(box.value.trim()) : null };
      replace([...noises]);
    };
    return element("label", {}, title, box);
  });
}

export function showNoise() {
  const noises = [...listOf(get(NOISE))];
  const pair = (...labels) => element("div", { className: "pair" }, ...labels);
  const show = (...parts) => {
    byId("noise").replaceChildren(...parts);
    byId("noise").querySelectorAll("textarea").forEach(grow);
  };
  if (!noises.length) return show(pair(kind(noises, 0), covariance()));
  const readings = listOf(get("model.observe") ?? get("model.states")).length;
  const isOne = noises.length === 1;
  const onclick = () => rearrange(isOne ? Array(readings).fill(noises[0]) : noises.slice(0, 1), 0);
  const other = element("button", { type: "button", className: "link", hidden: isOne && readings < 2, onclick }, isOne ? "Set it for each reading" : "Use the first for all readings");
  show(...noises.map((_, index) => pair(kind(noises, index), ...entries(noises, index))), other);
}
