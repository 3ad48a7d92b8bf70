// How each kind of field is typed. `read` gives the job's value for a text, and `write` is its inverse.

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

const entry = (text) => (NUMBER.test(text) && Number.isFinite(Number(text)) ? Number(text) : text);
const linesOf = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean);
const aloneOrList = (entries) => (entries.length === 1 ? entries[0] : entries);

// Splits at commas and line ends, but not at those inside a function's brackets.
function itemsOf(text) {
  const items = [""];
  let depth = 0;
  for (const character of text) {
    depth += (character === "(") - (character === ")");
    if (depth <= 0 && ",\n".includes(character)) items.push("");
    else items[items.length - 1] += character;
  }
  return items.map((item) => item.trim()).filter(Boolean);
}

const entriesOf = (text) => itemsOf(text).map(entry);
const withCommas = (value) => [value].flat().join(", ");

function named(readValue) {
  const pair = (line) => {
    const [, name, value] = line.match(/^([^=]+)=(.+)$/) ?? [];
    if (!name) throw new Error(`Write "${line}" as name = value.`);
    return [name.trim(), readValue(value.trim())];
  };
  return {
    read(text) {
      const pairs = linesOf(text).map(pair);
      if (new Set(pairs.map(([name]) => name)).size < pairs.length) throw new Error("A name is given twice. Keep one.");
      return Object.fromEntries(pairs);
    },
    write: (values) => Object.entries(values).map(([name, value]) => `${name} = ${withCommas(value)}`).join("\n"),
  };
}

const text = { read: String, write: String };
const names = { read: itemsOf, write: withCommas };
const lines = { read: linesOf, write: (value) => value.join("\n") };
const columnOrParts = {
  read: (typed) => (/^(year|quarter|month|day|day_of_year|week|hour|minute|second) *=/.test(typed) ? named(String).read(itemsOf(typed).join("\n")) : typed),
  write: String,
};
const json = {
  read(typed) {
    try {
      return JSON.parse(typed);
    } catch {
      throw new Error('Write an object, as in {"axes": {"x": [0, 1]}, "boundary": "periodic", "noise_length": 0.1}.');
    }
  },
  write: (value) => `{${Object.entries(value).filter(([, each]) => each !== null).map(([name, each]) => `"${name}": ${JSON.stringify(each, (_, part) => part ?? undefined)}`).join(",\n")}}`,
};
// A line for each reading, or one for all: the distribution's name, and then its entries.
const distributions = {
  read(typed) {
    const each = linesOf(typed).map(itemsOf).map(([distribution, ...entries]) => ({ distribution, ...named(entry).read(entries.join("\n")) }));
    return aloneOrList(each);
  },
  write: (value) => [value].flat().map(({ distribution, ...entries }) => [distribution, ...linesOf(named().write(entries))].join(", ")).join("\n"),
};
const orNone = (read) => ({ read: (typed) => itemsOf(typed).map((item) => (item === "none" ? null : read(item))), write: (value) => withCommas(value.map((item) => item ?? "none")) });
const vector = { read: (typed) => aloneOrList(entriesOf(typed)), write: withCommas };
const matrix = {
  read: (typed) => (typed.startsWith("[") ? linesOf(typed).map((row) => entriesOf(row.replace(/[[\]]/g, ""))) : vector.read(typed)),
  write: (value) => [value].flat().map((row) => (Array.isArray(row) ? `[${withCommas(row)}]` : row)).join("\n"),
};

export const NOTATIONS = {
  "model.states": names,
  "model.drift": lines,
  "model.diffusion": matrix,
  "model.parameters": named(entry),
  "model.definitions": named(entry),
  "model.after_row": named(entry),
  "model.periods": named(entry),
  "model.observe": names,
  "model.observation_noise": distributions,
  "model.observation_periods": orNone(entry),
  "model.observation_covariance": matrix,
  "model.space": json,
  "prior.correlation_length": { read: entry, write: String },
  "prior.mean": vector,
  "prior.covariance": matrix,
  "prior.time": { read: entry, write: String },
  "observations.time_column": columnOrParts,
  "observations.value_columns": lines,
  "observations.time_unit": text,
  "observations.date_format": text,
  "observations.time_zone": text,
  "observations.missing": { read: (typed) => linesOf(typed).map(entry), write: lines.write },
  "observations.decimal": text,
  "observations.sheet": text,
  "observations.input_columns": named(String),
  "observations.censoring_columns": orNone(String),
  "observations.series_column": text,
  "method.name": text,
  "method.relative_tolerance": vector,
  "method.tolerance": vector,
  forecast_times: { read: entriesOf, write: withCommas },
  fit: named(entriesOf),
  fit_each: names,
};
