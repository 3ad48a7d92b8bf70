// The model's tables: equations, parameters, definitions, doses, bounds and angles.

import { byId, hint } from "../dom.js";
import { showEntries, tick } from "./controls.js";
import { draft, edit, get, set, setParameters } from "./draft.js";
import { asText, byName, entriesOf, entry, listOf, number, numberOrNull, pairsOf } from "./notation.js";

const MOST_STATES = 100;

// Names should not wrap. Expressions share the room that is left by their lengths.
const longest = (rows, key, least, most) => Math.min(Math.max(least, ...rows.map((row) => row[key].length)), most);
const nameWidth = (rows) => `${1.1 + longest(rows, "name", 7, 16) / 2}rem`;

const limits = (field, more) => ["low", "high"].map((key, end) => ({ key, title: key, field: ({ name }) => `${field}.${name}[${end}]`, placeholder: "none", ...more }));
const limitsAsText = (ends) => ({ low: asText(ends?.[0]), high: asText(ends?.[1]) });
const limitsOf = ({ low, high }) => [low, high].map(numberOrNull);

function showEquations() {
  const [states, drift, diffusion] = [listOf(get("model.states")), listOf(get("model.drift")), get("model.diffusion")];
  const [box, shared] = [byId("equations"), byId("shared-noise")];
  shared.parentElement.hidden = states.length > MOST_STATES || Boolean(!states.length && get("model.preset"));
  if (shared.parentElement.hidden) return box.replaceChildren(hint("The equations are not shown here. “The whole job” has all that is sent."));

  const length = Math.max(states.length, drift.length, listOf(diffusion).length, 1);
  const rows = Array.from({ length }, (_, i) => ({ name: asText(states[i]), drift: asText(drift[i]), diffusion: asText(Array.isArray(diffusion) ? diffusion[i] : diffusion) }));
  const write = (filled) => {
    const noises = filled.map((row) => entriesOf(row.diffusion || "0"));
    if (!shared.checked && noises.some((row) => row.length > 1)) throw new Error("A diffusion has several entries. Keep one, or tick “Shared noise”.");
    set("model.states", filled.map(({ name }) => name ?? ""));
    set("model.drift", filled.map((row) => entry(row.drift || "0")));
    set("model.diffusion", shared.checked ? noises : noises.flat());
  };
  shared.checked = Array.isArray(diffusion?.[0]);
  shared.oninput = () => edit("model.states", () => write(rows.filter((row) => row.name || row.drift || row.diffusion)));
  const columns = [
    { key: "name", title: "state", field: (_, i) => `model.states[${i}]`, width: nameWidth(rows) },
    { key: "drift", title: "drift", field: (_, i) => `model.drift[${i}]`, width: `${longest(rows, "drift", 18, 28)}fr`, placeholder: "0" },
    { key: "diffusion", title: "diffusion", field: (_, i) => `model.diffusion[${i}]`, width: `${longest(rows, "diffusion", 12, 24)}fr`, placeholder: "0" },
  ];
  showEntries(box, { noun: "state", columns, rows, write });
}

function showParameters() {
  const [values, fitted, each] = [new Map(pairsOf(get("model.parameters"))), new Map(pairsOf(get("fit"))), listOf(get("fit_each"))];
  const names = [...new Set([...values.keys(), ...fitted.keys()])];
  const rows = names.map((name) => ({ name, value: asText(values.get(name)), fit: fitted.has(name), each: each.includes(name), ...limitsAsText(fitted.get(name)) }));
  const hasSeries = each.length || draft.preview?.series || get("observations.series_column");
  const columns = [
    { key: "name", title: "name", field: ({ name }) => `model.parameters.${name}`, width: nameWidth(rows) },
    { key: "value", title: "value", field: ({ name }) => `model.parameters.${name}`, width: "1.2fr" },
    { key: "fit", title: "fit", field: ({ name }) => `fit.${name}`, width: "1.1rem", control: tick },
    ...limits("fit", { needs: "fit" }),
    ...(hasSeries ? [{ key: "each", title: "per series", field: () => "fit_each", width: "2.3rem", control: tick, needs: "fit" }] : []),
  ];
  const write = (filled) => {
    const ticked = filled.filter((row) => row.fit);
    const apart = ticked.filter((row) => row.each).map(({ name }) => name);
    const bounds = byName(ticked.map((row) => [row.name, limitsOf(row)]));
    setParameters(byName(filled.map(({ name, value }) => [name, number(value ?? "")])));
    const order = (name) => (fitted.has(name) ? [...fitted.keys()].indexOf(name) : fitted.size);
    set("fit", bounds && Object.fromEntries(Object.entries(bounds).toSorted(([a], [b]) => order(a) - order(b))));
    set("fit_each", apart.length ? apart : undefined);
  };
  showEntries(byId("parameters"), { noun: "parameter", columns, rows, write });
}

// A field that has one value under each name.
export function showNamed(id, noun, [nameTitle, title], { read, write = asText }, more = {}) {
  const field = byId(id).dataset.fields;
  const place = ({ name }) => `${field}.${name}`;
  showEntries(byId(id), {
    noun,
    columns: [{ key: "name", title: nameTitle, field: place }, { key: "value", title, field: place, width: "2.5fr", ...more }],
    rows: pairsOf(get(field)).map(([name, value]) => ({ name, value: write(value) })),
    write: (rows) => set(field, byName(rows.map(({ name, value }) => [name, read(value ?? "")]))),
  });
}

function showBounds() {
  showEntries(byId("bounds"), {
    noun: "bound",
    columns: [{ key: "name", title: "state", field: ({ name }) => `model.bounds.${name}` }, ...limits("model.bounds")],
    rows: pairsOf(get("model.bounds")).map(([name, ends]) => ({ name, ...limitsAsText(ends) })),
    write: (rows) => set("model.bounds", byName(rows.map((row) => [row.name, limitsOf(row)]))),
  });
}

export function showModel() {
  showEquations();
  showParameters();
  showNamed("definitions", "definition", ["name", "expression"], { read: entry }, { placeholder: "beta / gamma" });
  showNamed("doses", "dose", ["state", "new value"], { read: entry }, { placeholder: "gut + dose" });
  showNamed("angles", "angle", ["state", "period"], { read: number }, { placeholder: "360" });
  showBounds();
}
