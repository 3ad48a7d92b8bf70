// The form as a whole: it shows the draft, and its plain controls write to it.

import { Refusal } from "../api.js";
import { byId, showText } from "../dom.js";
import { counted } from "../wording.js";
import { showColumns } from "./columns.js";
import { choose, grow } from "./controls.js";
import { draft, edit, get, isIncomplete, presetOf, set, unread } from "./draft.js";
import { clearFaults } from "./faults.js";
import { showModel } from "./model.js";
import { showNoise } from "./noise.js";
import { NOTATIONS, jsonLines, pairsOf } from "./notation.js";

const form = byId("job");
const plain = [...form.elements].filter(({ name }) => Object.hasOwn(NOTATIONS, name));
const WITH_CONTROLS = new Set([
  ...[...form.elements].map(({ name }) => name),
  ...[...form.querySelectorAll("[data-fields]")].flatMap((group) => group.dataset.fields.split(" ")),
  "observations.series_column",
]);
const SECTIONS = ["model", "prior", "observations", "method", "statistics"];
const ORIGINS = { example: "Simulated readings", job: "The job's own rows" };

const isEmpty = (value) => value == null || (typeof value === "object" && !Object.keys(value).length);
const growAll = () => form.querySelectorAll("textarea").forEach(grow);

function showData() {
  const { table, origin, preview } = draft;
  const name = table?.name ?? (table ? "A table as text" : preview && ORIGINS[origin]);
  byId("drop").classList.toggle("filled", Boolean(name));
  byId("data-name").textContent = name || "Drop a table here, or choose one";
  const rows = preview ? `${counted(preview.rows, "row")}. ` : "";
  byId("data-about").textContent = name ? `${rows}Drop or choose another table.` : "CSV, TSV, xlsx or JSON. A model is suggested for it.";
  byId("reading").hidden = !name;
  byId("pasted").value = typeof table === "string" ? table : "";
}

function showChoice() {
  const { job, origin, choice } = draft;
  const isOwn = job.model ? choice === "own" || origin !== "suggestion" : job.continue_from;
  choose(byId("preset"), job.model?.preset ?? (isOwn ? "own" : choice));
  const about = job.continue_from ? "This job continues another, and has its model" : presetOf(job)?.description;
  showText(byId("about"), about && `${about}.`);
}

// What follows from any edit, and can be shown without disturbing the control that is being typed in.
function showConsequences() {
  showChoice();
  byId("complete").hidden = !draft.preview || !isIncomplete();
  const fields = pairsOf(draft.job).flatMap(([name, value]) => (SECTIONS.includes(name) ? pairsOf(value).map(([part, each]) => [`${name}.${part}`, each]) : [[name, value]]));
  const unshown = fields.filter(([field, value]) => !WITH_CONTROLS.has(field) && !isEmpty(value)).map(([field]) => field);
  if (get("smooth.lag") !== undefined) unshown.push("smooth.lag");
  showText(byId("unshown"), unshown.length && `Set only here: ${unshown.join(", ")}.`);
  if (byId("whole").open && !unread.has("job") && document.activeElement !== form.elements.job) {
    form.elements.job.value = jsonLines(draft.job, 2);
    grow(form.elements.job);
  }
}

function showPlain(control) {
  const value = get(control.name);
  const text = value == null ? "" : NOTATIONS[control.name].write(value);
  if (control.options) choose(control, text, text || "not named");
  else control.value = text;
}

export function showDraft() {
  const focused = document.activeElement;
  unread.clear();
  clearFaults();
  byId("model").hidden = !draft.job.model;
  byId("asking").hidden = !draft.job.model && !draft.job.continue_from;
  byId("undo").hidden = !draft.previous;
  byId("curl").hidden = true;
  byId("copied").textContent = "";
  plain.forEach(showPlain);
  form.elements.smooth.checked = Boolean(get("smooth"));
  for (const show of [showData, showColumns, showModel, showNoise, showConsequences, growAll]) show();
  if (!focused.isConnected) [...form.elements].find(({ name }) => name && name === focused.name)?.focus();
}

// The job and its table, to be sent.
export function readDraft() {
  if (unread.size) throw new Refusal(422, { errors: [...unread.values()] });
  return [draft.job, draft.table];
}

for (const control of plain) {
  control.spellcheck = false;
  control.oninput = () => edit(control.name, () => set(control.name, control.value.trim() ? NOTATIONS[control.name].read(control.value.trim()) : undefined));
}
form.elements.smooth.oninput = (event) => set("smooth", event.target.checked);
form.addEventListener("input", ({ target }) => {
  grow(target);
  if (/^model\.(observe|states)/.test(target.name)) showNoise();
  if (target !== byId("preset")) showConsequences();
});
for (const details of form.querySelectorAll("details")) {
  details.ontoggle = () => {
    showConsequences();
    growAll();
  };
}
addEventListener("resize", growAll);
