// The rows that a job holds itself, as an example or a restored job does.

import { asText, listOf, pairsOf } from "./notation.js";

export const hasRows = (job) => Array.isArray(job.observations?.values);

function rowsOf({ observations: { values } }) {
  const width = listOf(values.find((row) => row !== null)).length || 1;
  return values.map((row) => (row === null ? Array(width).fill(null) : listOf(row)));
}

// In the shape of a suggestion's. Dates that are not ISO are drawn in the order of the rows.
export function previewOf(job, names) {
  const { times, series, missing } = job.observations;
  const codes = listOf(missing);
  const values = rowsOf(job).map((row) => row.map((cell) => (typeof cell === "number" && !codes.includes(cell) ? cell : null)));
  const areNumbers = !job.observations.date_format && times?.every?.((time) => typeof time === "number" && time < 1e7);
  const arePlain = areNumbers || times?.every?.((time) => /^\d{4}-\d\d-\d\d/.test(time));
  const ofReading = (_, reading) => asText(listOf(names)[reading]) || `reading ${reading + 1}`;
  return { rows: values.length, times: arePlain ? times : values.map((_, row) => row + 1), values, series, names: (values[0] ?? []).map(ofReading) };
}

// A suggestion is made from a table. This gives the rows as one, and the `observations` that read it.
export function asTable(job, names) {
  const { times, series, inputs, ...observations } = job.observations;
  delete observations.values;
  const rows = rowsOf(job);
  const columns = [];
  const add = (name, cells) => {
    const isUsable = /^\p{L}/u.test(name) && columns.every(([taken]) => taken.toLowerCase() !== name.toLowerCase());
    columns.push([isUsable ? name : `values ${columns.length + 1}`, cells]);
    return columns.at(-1)[0];
  };
  observations.time_column = add("time", times ?? rows.map((_, row) => row + 1));
  if (series) observations.series_column = add("series", series);
  observations.value_columns = names.map((name, reading) => add(name, rows.map((row) => row[reading])));
  if (pairsOf(inputs).length) observations.input_columns = Object.fromEntries(pairsOf(inputs).map(([name, cells]) => [name, add(name, cells)]));
  const cell = (value) => (typeof value === "string" ? `"${value.replaceAll('"', '""')}"` : (value ?? ""));
  const lines = [columns.map(([name]) => name), ...rows.map((_, row) => columns.map(([, cells]) => cells[row]))];
  return [lines.map((cells) => cells.map(cell).join(",")).join("\n"), { ...observations, decimal: "." }];
}
