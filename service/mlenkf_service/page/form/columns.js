// The table's columns as choices. Where the table could not be read, their names are typed instead.

import { byId, element } from "../dom.js";
import { choose, line, menuOf, showEntries, valueOf } from "./controls.js";
import { draft, get, set } from "./draft.js";
import { showNamed } from "./model.js";
import { asText, isObject, listOf } from "./notation.js";

const [TIME, VALUES, SERIES] = ["time_column", "value_columns", "series_column"].map((name) => `observations.${name}`);
const NO_TIME = "none";
const MOST_NAMED = 4;

const columns = () => draft.preview?.columns ?? [];
const hasOwnName = (column) => column.name !== String(column.number) && columns().every((other) => other === column || other.name !== column.name);

// A menu holds a column by its number. A job holds it by its name, unless that would not single it out.
const forMenu = (named) => asText(columns().find(({ name }) => name === named)?.number ?? named);

function forJob(text) {
  const column = columns().find(({ number }) => String(number) === text);
  return column ? (hasOwnName(column) ? column.name : column.number) : text;
}

function columnControl(value, kinds, ...first) {
  if (!columns().length) return line(value, { placeholder: "a header or a number" });
  const title = (column) => (hasOwnName(column) ? column.name : `column ${column.number}${column.name === String(column.number) ? "" : `: ${column.name}`}`);
  const offered = columns().filter(({ kind }) => kinds.includes(kind));
  return menuOf([...first, ...offered.map((column) => [String(column.number), title(column)])], value ?? "");
}

const ofNumbers = (value) => columnControl(value, ["number", "text"], ["", "choose a column"]);

function timeColumn() {
  const value = get(TIME);
  const shown = value === null ? NO_TIME : isObject(value) ? "" : forMenu(value);
  const control = Object.assign(columnControl(shown, ["date", "number", "clock", "text"], ["", "guessed"], [NO_TIME, "none: 1 to N"]), { name: TIME });
  if (isObject(value) && control.options) choose(control, "parts", "from several columns");
  control.oninput = () => set(TIME, valueOf(control) === NO_TIME ? null : forJob(valueOf(control)) || undefined);
  return element("label", {}, "Time column", control);
}

function seriesColumn() {
  const control = Object.assign(columnControl(forMenu(get(SERIES)), ["text", "number"], ["", "none: one series"]), { name: SERIES });
  control.oninput = () => set(SERIES, forJob(valueOf(control)) || null);
  return element("label", {}, "Series column", control);
}

// To choose a column that another reading has is to exchange the two.
function exchanged(chosen) {
  const before = listOf(get(VALUES)).map(forMenu);
  const changed = chosen.findIndex((column, reading) => column !== before[reading]);
  const other = before.indexOf(chosen[changed]);
  return columns().length && chosen.length === before.length && other >= 0 ? chosen.with(other, before[changed]) : chosen;
}

function showValueColumns() {
  const named = listOf(get(VALUES));
  showEntries(byId("value-columns"), {
    noun: "reading",
    columns: [{ key: "column", title: "Column", field: (_, reading) => `${VALUES}[${reading}]`, control: ofNumbers }],
    rows: named.length ? named.map((column) => ({ column: forMenu(column) })) : [{}],
    write: (rows) => set(VALUES, rows.length ? exchanged(rows.map(({ column }) => column)).map(forJob) : undefined),
  });
  const measured = listOf(get("model.observe") ?? get("model.states")).map(asText);
  const areNames = measured.length > 1 && measured.length <= MOST_NAMED && measured.every((name) => /^\S+$/.test(name));
  byId("value-columns").firstChild.textContent = `Columns of readings${areNames ? `, in the order ${measured.join(", ")}` : ""}`;
}

export function showColumns() {
  byId("columns").hidden = byId("inputs").hidden = !draft.table;
  showValueColumns();
  byId("other-columns").replaceChildren(timeColumn(), seriesColumn());
  showNamed("inputs", "input", ["name", "column"], { read: forJob, write: forMenu }, { control: ofNumbers });
}
