// Where a draft comes from: a table and the service's suggestion for it, a preset's example, or a stored job.

import * as api from "../api.js";
import { MODEL_SECTIONS, draft, get, presets, put, replaceDraft } from "./draft.js";
import { jsonObject } from "./notation.js";
import { asTable, hasRows, previewOf } from "./rows.js";

const AUTO = { name: "auto" };
const OWN_MODEL = { model: { states: ["x"], drift: [0], diffusion: [0] } };
const OF_THE_ROWS = ["prior.time", "forecast_times", "forecast_horizon"];

let latest = null; // of several suggestions under way, only the last one counts

const only = (job, names) => Object.fromEntries(Object.entries(job).filter(([name]) => names.includes(name)));
const without = (job, names) => Object.fromEntries(Object.entries(job).filter(([name]) => !names.includes(name)));
const modelOf = (job) => structuredClone({ ...only(job, MODEL_SECTIONS), observations: only(job.observations ?? {}, ["time_unit"]) });

export function useDraft(fields) {
  latest = null;
  replaceDraft(fields);
}

// `names` are those of its readings, if they are known.
export function useJob(job, origin, names) {
  useDraft({ job, origin, isEdited: origin === "job" });
  if (hasRows(job)) draft.preview = previewOf(job, names?.length ? names : (get("model.observe") ?? get("model.states")));
}

export function useExample(name) {
  const job = structuredClone(presets.get(name).example);
  useJob({ ...job, method: { ...AUTO, ...job.method } }, "example");
}

// The whole job, as it was typed or pasted.
export function useTypedJob(job) {
  const { table, preview, notes, origin } = draft;
  if (table && !hasRows(job)) useDraft({ job, table, preview, notes, origin, isEdited: true, asked: structuredClone(without(job, MODEL_SECTIONS)) });
  else useJob(job, "job", preview?.names);
  draft.choice = "own";
}

async function ask(job, use) {
  const turn = (latest = Symbol());
  try {
    const suggestion = await api.suggest(job, draft.table);
    if (latest !== turn) return;
    draft.preview = { ...suggestion.preview, names: suggestion.source.value_columns };
    use?.(suggestion);
  } catch (error) {
    if (latest === turn) throw error;
  }
}

const previewOnly = () => ask({ observations: without(draft.job.observations ?? {}, ["input_columns", "time_unit"]) });

// Settings may have been typed while the suggestion was under way.
function withAsked(job) {
  const { observations, method, ...others } = structuredClone(without(draft.asked, MODEL_SECTIONS));
  return { ...job, ...others, observations: { ...job.observations, ...observations }, method: { ...job.method, ...method } };
}

// Has the service fill in this part of a job. If it refuses, the part stands as it is, to be put right.
async function fill(part) {
  Object.assign(draft, { origin: "suggestion", notes: [], wasRefused: false });
  try {
    await ask(part, ({ job, notes }) => Object.assign(draft, { job: withAsked(job), notes }));
  } catch (error) {
    Object.assign(draft, { job: structuredClone(part), wasRefused: true });
    if (part.model && !draft.preview) await previewOnly().catch(() => {}); // for its columns; the first refusal says what is wrong
    throw error;
  }
}

// A new model for the table, of the kind that was chosen.
function suggestAnew() {
  if (draft.isEdited && draft.job.model) draft.previous = modelOf(draft.job);
  draft.isEdited = false;
  const part = structuredClone(draft.asked);
  if (draft.choice) put(part, "model.preset", draft.choice);
  else delete part.model;
  // A value that is given stays fixed, unless it is given as the start of a fit.
  const fitted = only(draft.job.fit ?? {}, Object.keys(part.model?.parameters ?? {}));
  if (Object.keys(fitted).length) part.fit = fitted;
  return fill(part);
}

export function useTable(table) {
  const { job, choice, asked, isEdited, previous } = draft;
  const hadData = draft.table || hasRows(job);
  const kept = structuredClone(only(asked, ["model", "method", "smooth"]));
  useDraft({ job, table, choice, isEdited, previous, asked: kept });
  if (choice !== "own") return suggestAnew();
  if (!hadData) return fill(job);
  const own = { ...without(job, ["observations", "continue_from"]), ...modelOf(job) };
  for (const field of OF_THE_ROWS) if (get(field) !== undefined) put(own, field, undefined);
  return fill(own);
}

// A JSON file may hold a job in place of a table.
export async function useFile(file) {
  const text = file.name.endsWith(".json") ? await file.text() : "";
  if (/"model"\s*:\s*\{/.test(text)) useTypedJob(jsonObject(text));
  else await useTable(file);
}

// After a change to how the table is read.
export function readAgain() {
  if (!draft.isEdited && draft.choice !== "own") return suggestAnew();
  draft.notes = [];
  return draft.wasRefused ? fill(draft.job) : previewOnly();
}

function needTable() {
  if (draft.table) return;
  [draft.table, draft.job.observations] = asTable(draft.job, draft.preview.names);
  draft.asked.observations = structuredClone(without(draft.job.observations, ["time_unit", "input_columns"]));
}

export function complete() {
  needTable();
  draft.choice = draft.job.model.preset ?? "own";
  return fill(structuredClone(draft.job));
}

// `choice` is a preset's name, "own", or "" for a suggested model.
export async function useModel(choice) {
  const hasData = draft.table || (hasRows(draft.job) && (draft.origin !== "example" || !presets.has(choice)));
  delete draft.asked.model;
  if (choice === "own") {
    latest = null;
    if (draft.job.model && (draft.isEdited || !draft.previous)) draft.previous = modelOf(draft.job);
    draft.job = { method: { ...AUTO }, ...without(draft.job, [...MODEL_SECTIONS, "continue_from", "statistics"]), ...structuredClone(OWN_MODEL) };
    Object.assign(draft, { notes: [], isEdited: false });
  } else if (!hasData) {
    const previous = draft.isEdited && draft.job.model ? modelOf(draft.job) : draft.previous;
    if (choice) useExample(choice);
    else useDraft({});
    draft.previous = previous;
  }
  draft.choice = choice;
  if (choice === "own" || !hasData) return;
  needTable();
  await suggestAnew();
}

export function bringBackModel() {
  const { observations, ...sections } = draft.previous;
  latest = null;
  draft.job = { ...without(draft.job, MODEL_SECTIONS), ...sections };
  for (const job of [draft.job, draft.asked]) put(job, "observations.time_unit", observations.time_unit);
  Object.assign(draft, { previous: null, isEdited: true, choice: "own", notes: [] });
}
