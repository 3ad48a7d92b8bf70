// A refusal's errors, each at the control of its field.

import { byId, element } from "../dom.js";

const form = byId("job");
const isOnShow = (control) => !control.closest("[hidden]");

// The field's own control, or else that of the nearest field around it. The whole job holds all others.
function placeOf(field) {
  const groups = [...form.querySelectorAll("[data-fields]")].filter(isOnShow);
  const controls = [...form.elements].filter(isOnShow);
  for (let name = field; name; name = name.replace(/(^|[.[])[^.[]*$/, "")) {
    const named = controls.filter((control) => control.name === name);
    const place = named.find((control) => control.closest("#columns")) ?? named.at(-1) ?? groups.find((group) => group.dataset.fields.split(" ").includes(name));
    if (place && (name !== "model" || field === name)) return place;
  }
  return form.elements.job;
}

export function clearFaults() {
  for (const old of form.querySelectorAll(".error")) old.remove();
  for (const marked of form.querySelectorAll("[aria-invalid]")) {
    marked.removeAttribute("aria-invalid");
    marked.removeAttribute("aria-describedby");
  }
}

export function showFaults(errors) {
  clearFaults();
  for (const [index, { field, message }] of errors.entries()) {
    const place = placeOf(field);
    const note = element("p", { className: "error", id: `error-${index}` }, `${field}: ${message}`);
    const control = place.querySelector("input, select, textarea, button") ?? place;
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", note.id);
    if (place.tagName === "DETAILS") place.append(note);
    else (place.closest(".entry, .pair") ?? place.closest("label") ?? place).after(note);
    place.closest("details")?.setAttribute("open", "");
  }
  form.querySelector("[aria-invalid]")?.focus();
  form.querySelector(".error")?.scrollIntoView({ block: "nearest" });
}
