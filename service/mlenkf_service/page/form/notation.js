// How each kind of field is typed. `read` gives the job's value for a text, and `write` is its inverse.

import { parsed } from "../api.js";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
export const listOf = (value) => (Array.isArray(value) ? value : [value ?? []].flat());
export const pairsOf = (value) => (isObject(value) ? Object.entries(value) : []);
export const asText = (value) => (isObject(value) ? JSON.stringify(value) : listOf(value).join(", "));

// A number, or else an expression.
export const entry = (text) => (NUMBER.test(text) && Number.isFinite(Number(text)) ? Number(text) : text);
const linesOf = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean);
export const aloneOrList = (entries) => (entries.length === 1 ? entries[0] : entries);

export function number(text) {
  if (typeof entry(text) !== "number") throw new Error(`${text ? `"${text}" is not a number` : "A number is missing"}. Write one such as 0.5 or 1e-3.`);
  return entry(text);
}

export const numberOrNull = (text) => (text ? number(text) : null);

// Splits at commas and line ends, but not at those inside brackets.
function itemsOf(text) {
  const items = [""];
  let depth = 0;
  for (const character of text) {
    depth += "([".includes(character) - ")]".includes(character);
    if (depth <= 0 && ",\n".includes(character)) items.push("");
    else items[items.length - 1] += character;
  }
  return items.map((item) => item.trim()).filter(Boolean);
}

export const entriesOf = (text) => itemsOf(text).map(entry);
const rowOf = (text) => entriesOf(text.replace(/[[\]]/g, ""));
const inBrackets = (row) => (Array.isArray(row) ? `[${asText(row)}]` : asText(row));

export function byName(pairs) {
  if (pairs.some(([name]) => !name)) throw new Error("A row has no name. Give it one, or remove it.");
  if (new Set(pairs.map(([name]) => name)).size < pairs.length) throw new Error("A name is given twice. Keep one.");
  return pairs.length ? Object.fromEntries(pairs) : undefined;
}

export function jsonObject(typed) {
  let value;
  try {
    value = parsed(typed);
  } catch (error) {
    throw new Error(`This is not JSON. ${error.message}.`, { cause: error });
  }
  if (!isObject(value)) throw new Error("Write a JSON object, in braces.");
  return value;
}

// With a line for each field, down to that depth.
export function jsonLines(value, depth, indent = "") {
  if (!depth || !pairsOf(value).length) return JSON.stringify(value);
  const lines = pairsOf(value).map(([name, part]) => `${indent}  ${JSON.stringify(name)}: ${jsonLines(part, depth - 1, `${indent}  `)}`);
  return `{\n${lines.join(",\n")}\n${indent}}`;
}

function timePart(item) {
  const [, part, column] = item.match(/^(\w+) *= *(.+)$/) ?? [];
  if (!part) throw new Error(`Write "${item}" as part = column, as in year = 1.`);
  return [part, column];
}

const text = { read: String, write: asText };
const single = { read: entry, write: asText };
const vector = { read: (typed) => aloneOrList(entriesOf(typed)), write: asText };
const orNone = (read) => ({
  read: (typed) => itemsOf(typed).map((item) => (item === "none" ? null : read(item))),
  write: (value) => asText(listOf(value).map((item) => item ?? "none")),
});
export const matrix = {
  read: (typed) => (typed.startsWith("[") ? itemsOf(typed).map(rowOf) : vector.read(typed)),
  write: (value) => listOf(value).map(inBrackets).join(Array.isArray(value?.[0]) ? "\n" : ", "),
};

export const NOTATIONS = {
  "model.observe": {
    read: (typed) => itemsOf(typed).map((item) => (item.startsWith("[") ? rowOf(item) : item)),
    write: (value) => listOf(value).map(inBrackets).join("\n"),
  },
  "model.transform": {
    read: (typed) => byName(itemsOf(typed).map((state) => [state, "log"])),
    write: (value) => asText(pairsOf(value).map(([state]) => state)),
  },
  "model.observation_transform": text,
  "model.observation_periods": orNone(number),
  "model.space": { read: jsonObject, write: (value) => jsonLines(value, 1) },
  "prior.correlation_length": { read: number, write: asText },
  "prior.mean": vector,
  "prior.covariance": matrix,
  "prior.time": single,
  "observations.time_column": {
    read: (typed) => byName(itemsOf(typed).map(timePart)),
    write: (value) => asText(pairsOf(value).filter(([, column]) => column).map(([part, column]) => `${part} = ${column}`)),
  },
  "observations.time_unit": text,
  "observations.date_format": text,
  "observations.time_zone": text,
  "observations.missing": { read: (typed) => linesOf(typed).map(entry), write: (value) => listOf(value).join("\n") },
  "observations.decimal": text,
  "observations.sheet": text,
  "observations.censoring_columns": orNone(String),
  "method.name": text,
  "method.relative_tolerance": vector,
  "method.tolerance": vector,
  "method.max_seconds": { read: number, write: asText },
  "method.seed": { read: (typed) => (/^\d{16,}$/.test(typed) ? typed : number(typed)), write: asText },
  forecast_horizon: single,
  forecast_times: { read: entriesOf, write: asText },
};
