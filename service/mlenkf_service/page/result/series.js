// The part of a result that belongs to one of its series.

export const labelsOf = (series) => [...new Set(series)];

// With only those rows of the named tables.
function rowsOf(part, names, series, label) {
  const [first, end] = [series.indexOf(label), series.lastIndexOf(label) + 1];
  return part && { ...part, ...Object.fromEntries(names.map((name) => [name, part[name]?.slice(first, end)])) };
}

export function ofOneSeries(result, label) {
  const moments = (part) =>
    part && {
      ...rowsOf(part, ["times", "mean", "variance"], part.series, label),
      signal: rowsOf(part.signal, ["mean", "variance"], part.series, label),
    };
  return {
    ...moments(result),
    smoothed: moments(result.smoothed),
    forecast: moments(result.forecast),
    readings: rowsOf(result.readings, ["values", "censoring", "trials"], result.series, label),
    innovations: rowsOf(result.innovations, ["value", "variance", "rejected"], result.series, label),
  };
}
