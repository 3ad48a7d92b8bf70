// The kinds of control: text that grows, a menu, and a table with a row for each entry of a field.

import { element } from "../dom.js";
import { edit } from "./draft.js";

export function grow(box) {
  if (box.tagName !== "TEXTAREA" || !box.offsetParent) return;
  box.style.height = "0";
  box.style.height = `${box.scrollHeight + box.offsetHeight - box.clientHeight}px`;
}

// One line of text, which wraps. Enter runs the job, as it does in any other line.
export function line(value, properties = {}) {
  const onkeydown = (event) => {
    if (event.key !== "Enter" || event.isComposing) return;
    event.preventDefault();
    event.target.form.requestSubmit();
  };
  return element("textarea", { value: value ?? "", rows: 1, spellcheck: false, autocapitalize: "off", onkeydown, ...properties });
}

export const tick = (checked) => element("input", { type: "checkbox", checked: Boolean(checked) });

// A value that the menu does not offer is added to it, so that it shows what the job holds.
export function choose(menu, value, text = value) {
  menu.querySelector(".added")?.remove();
  menu.value = value;
  if (menu.selectedIndex >= 0) return menu;
  menu.append(element("option", { value, className: "added", disabled: true }, text));
  menu.value = value;
  return menu;
}

// `choices` are pairs of a value and its text.
export const menuOf = (choices, value) => choose(element("select", {}, ...choices.map(([each, text]) => element("option", { value: each }, text))), value);

export const valueOf = (control) => (control.type === "checkbox" ? control.checked : control.value.replaceAll("\n", " ").trim());

// A column has the `key` of its cell in a row, a `title`, and the `field` that a row's cell stands for.
// It may have a `width`, a `control` other than a line, a `placeholder`, and the key of a tick that it `needs`.
// `write` is given the rows that are not blank, after each change.
export function showEntries(box, { noun, columns, rows, write }) {
  const isFilled = (row) => columns.some(({ key }) => row[key]);
  const cells = new Map();

  function label() {
    const filled = rows.filter(isFilled);
    for (const [control, [row, { title, field, needs }]] of cells) {
      control.name = isFilled(row) ? field(row, filled.indexOf(row)) : "";
      control.ariaLabel = `${title} of ${row.name || `${noun} ${rows.indexOf(row) + 1}`}`;
      control.disabled = Boolean(needs) && !row[needs];
    }
  }

  function changed(control) {
    label();
    edit(box.dataset.fields.split(" ")[0], () => write(rows.filter(isFilled)), control?.name || undefined);
  }

  function entry(row) {
    const controls = columns.map((column) => {
      const control = column.control?.(row[column.key], row) ?? line(row[column.key], { placeholder: column.placeholder ?? "" });
      control.oninput = () => {
        row[column.key] = valueOf(control);
        changed(control);
      };
      cells.set(control, [row, column]);
      return control;
    });
    const remove = element("button", { type: "button", className: "remove", ariaLabel: `Remove this ${noun}` }, "×");
    remove.onclick = () => {
      rows.splice(rows.indexOf(row), 1);
      for (const control of controls) cells.delete(control);
      remove.parentElement.remove();
      titles.hidden = !rows.length;
      add.focus();
      changed();
      for (const type of ["input", "change"]) box.dispatchEvent(new Event(type, { bubbles: true }));
    };
    return element("div", { className: "entry" }, ...controls, remove);
  }

  const titles = element("div", { className: "entry titles", ariaHidden: "true", hidden: !rows.length }, ...columns.map(({ title }) => element("span", {}, title)));
  const add = element("button", { type: "button", className: "link" }, `+ Add ${/^[aeiou]/.test(noun) ? "an" : "a"} ${noun}`);
  add.onclick = () => {
    rows.push({});
    add.before(entry(rows.at(-1)));
    titles.hidden = false;
    label();
    add.previousElementSibling.firstChild.focus();
  };
  box.style.setProperty("--columns", columns.map(({ width = "1fr" }) => (width.endsWith("fr") ? `minmax(0, ${width})` : width)).join(" "));
  box.replaceChildren(titles, ...rows.map(entry), add);
  label();
}
