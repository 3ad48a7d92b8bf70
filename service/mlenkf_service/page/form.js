// Between the form and a job.

import { Refusal } from "./api.js";
import { byId, element } from "./dom.js";
import { NOTATIONS } from "./notation.js";

const form = byId("job");
const control = (field) => form.elements[field];
const isObject = (value) => value?.constructor === Object;

// The object that holds a field, made if need be, and the field's own name.
function placeOf(job, field) {
  const [section, name] = field.split(".");
  return name ? [(job[section] ??= {}), name] : [job, section];
}

function typed(field, read) {
  const text = control(field).value.trim();
  try {
    return text ? read(text) : undefined;
  } catch (error) {
    throw new Refusal(422, { errors: [{ field, message: error.message }] });
  }
}

function otherFields(text) {
  const fields = JSON.parse(text);
  if (!isObject(fields)) throw new Error('Write an object, as in {"method": {"seed": 1}}.');
  return fields;
}

export function readForm() {
  const job = { smooth: control("smooth").checked || undefined };
  for (const [field, notation] of Object.entries(NOTATIONS)) {
    const [holder, name] = placeOf(job, field);
    holder[name] = typed(field, notation.read);
  }
  for (const [section, fields] of Object.entries(typed("job", otherFields) ?? {})) {
    job[section] = isObject(fields) ? { ...job[section], ...fields } : fields;
  }
  return [job, byId("file").files[0] ?? control("data").value];
}

export function fillForm(preset) {
  const job = structuredClone(preset?.example ?? {});
  if (preset) {
    const { states, drift, diffusion, parameters, bounds, space } = preset;
    job.model = { ...job.model, preset: undefined, states, drift, diffusion, space: space ?? undefined };
    job.model.parameters = { ...parameters, ...job.model.parameters };
    if (Object.keys(bounds).length) job.model.bounds = { ...bounds, ...job.model.bounds };
  }
  if (!byId("file").files.length) control("data").value = preset ? exampleTable(job) : "";
  else delete job.prior?.time; // the example's says nothing of the user's rows
  delete job.observations;
  for (const [field, notation] of Object.entries(NOTATIONS).filter(([name]) => !name.startsWith("observations"))) {
    const [holder, name] = placeOf(job, field);
    control(field).value = holder[name] === undefined ? "" : notation.write(holder[name]);
    if (control(field).rows) control(field).rows = Math.min(control(field).value.split("\n").length, 5);
    delete holder[name];
  }
  const rest = Object.entries(JSON.parse(JSON.stringify(job))).filter(([, fields]) => Object.keys(fields).length);
  control("job").value = rest.length ? JSON.stringify(Object.fromEntries(rest)) : "";
  byId("fields").open = Boolean(preset?.space);
  byId("about").textContent = preset ? `${preset.description}. The readings are simulated.` : "";
  showErrors([]);
}

function exampleTable({ model, observations }) {
  const rows = observations.times.map((time, row) => [time, observations.values[row]].flat());
  const headers = (model.observe ?? model.states).map((name) => (name.includes(",") ? `"${name}"` : name));
  return [["time", ...headers], ...rows].map((cells) => cells.join(",")).join("\n");
}

// An example's prior time goes with the example's readings.
export function forgetExampleRows() {
  if (byId("preset").value && control("prior.time").value === "0") control("prior.time").value = "";
}

function controlAtFault(field) {
  if (/^(data|observations\.(times|values))\b/.test(field)) return byId("file").files.length ? byId("file") : control("data");
  const name = field.replace(/\[.*/, "").split(".");
  return control(name.slice(0, 2).join(".")) ?? control(name[0]) ?? control("job");
}

export function showErrors(errors) {
  for (const old of form.querySelectorAll(".error")) old.remove();
  for (const marked of form.querySelectorAll("[aria-invalid]")) marked.removeAttribute("aria-invalid");
  for (const { field, message } of errors) {
    const faulty = controlAtFault(field);
    faulty.setAttribute("aria-invalid", "true");
    faulty.after(element("span", { className: "error" }, `${field}: ${message}`)); // in its label, so it is read out
    faulty.closest("details")?.setAttribute("open", "");
  }
  form.querySelector("[aria-invalid]")?.focus();
}
