// The job that is being edited, and its table. Each control changes only its own field, so the others stay as they came.

import { isObject } from "./notation.js";

export const presets = new Map();

const blank = () => ({
  job: {},
  table: null, // a file or pasted text; null if the job holds its own rows
  origin: null, // "suggestion", "example" or "job"
  preview: null,
  notes: [],
  asked: {}, // what the user has set, and a new suggestion must keep
  choice: "", // the model that a new table gets: a preset's name, "own", or "" for a suggested one
  isEdited: false, // whether the model holds work that a suggestion must not replace unasked
  wasRefused: false, // whether the job is still the part that a suggestion was to fill in
  previous: null, // such a model, after one has replaced it
});

export const draft = blank();
export const replaceDraft = (fields) => Object.assign(draft, blank(), fields);

// By field, the fault that keeps the text in its controls out of the job.
export const unread = new Map();

export const MODEL_SECTIONS = ["model", "prior", "fit", "fit_each"];
const OF_A_PRESET = ["states", "drift", "diffusion", "space", "bounds"];

export const presetOf = (job) => presets.get(job.model?.preset);

// The model with its preset's entries filled in. Of a preset with a size of its own, only the service knows the equations.
function writtenOut() {
  const [model, preset] = [draft.job.model, presetOf(draft.job)];
  if (!preset) return model;
  const merged = (name) => ({ ...preset[name], ...model[name] });
  const { states, drift, diffusion } = (model.size ?? preset.states.length) === preset.states.length ? preset : {};
  const space = preset.space ? JSON.parse(JSON.stringify(merged("space"), (_, part) => part ?? undefined)) : model.space;
  return { ...model, states, drift, diffusion, space, parameters: merged("parameters"), bounds: merged("bounds") };
}

export function get(field) {
  const [section, name] = field.split(".");
  const holder = section === "model" ? writtenOut() : draft.job[section];
  return name ? holder?.[name] : holder;
}

export const isIncomplete = () =>
  Boolean(draft.job.model) && [get("prior.mean"), get("prior.covariance"), get("model.observation_covariance") ?? get("model.observation_noise")].some((entry) => entry == null);

// `undefined` removes the field.
export function put(job, field, value) {
  const [section, name] = field.split(".");
  if (name && !isObject(job[section])) job[section] = {};
  const [holder, last] = name ? [job[section], name] : [job, section];
  if (value === undefined) delete holder[last];
  else holder[last] = value;
}

// Once its equations are edited, a preset is the user's own model.
function makeOwn() {
  const model = writtenOut();
  if (model?.preset && !model.states) return;
  const entries = Object.entries(model ?? {}).filter(([name, entry]) => entry !== undefined && !["preset", "size"].includes(name));
  draft.job.model = structuredClone(Object.fromEntries(entries));
  draft.choice = "own";
}

export function set(field, value) {
  const [section, name] = field.split(".");
  if (JSON.stringify(value) === JSON.stringify(get(field))) return;
  if (section === "model" && OF_A_PRESET.includes(name) && (name !== "bounds" || presetOf(draft.job))) makeOwn();
  put(draft.job, field, value);
  if (MODEL_SECTIONS.includes(section)) draft.isEdited = true;
  else put(draft.asked, field, value);
}

// A new value for a preset's own parameter, such as a population, is kept by the next suggestion for that preset.
export function setParameters(values = {}) {
  const [before, defaults] = [get("model.parameters") ?? {}, presetOf(draft.job)?.parameters ?? {}];
  const changed = Object.keys({ ...before, ...values }).filter((name) => before[name] !== values[name]);
  if (!changed.every((name) => Object.hasOwn(defaults, name) && Object.hasOwn(values, name))) {
    if (!Object.keys(defaults).every((name) => Object.hasOwn(values, name))) makeOwn();
    return set("model.parameters", values);
  }
  for (const job of changed.length ? [draft.job, draft.asked] : []) {
    put(job, "model.parameters", { ...job.model?.parameters, ...Object.fromEntries(changed.map((name) => [name, values[name]])) });
  }
}

// What cannot be read stays in its control, and stops the job from being run. `cell` is the part of the field that changed.
export function edit(field, change, cell = field) {
  try {
    change();
    unread.delete(field);
  } catch ({ message }) {
    if (unread.get(field)?.message !== message) unread.set(field, { field: cell, message });
  }
}
