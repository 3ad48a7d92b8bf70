// Numbers and names as people read them.

export function short(number, digits = 4) {
  const rounded = Number(number.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e7) ? rounded.toExponential() : String(rounded);
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${short(seconds / 3600, 2)} h`;
}

const PRESET_TITLES = {
  alternating_gbm: "Alternating GBM",
  cox_ingersoll_ross: "Cox–Ingersoll–Ross",
  lorenz63: "Lorenz-63",
  lorenz96: "Lorenz-96",
  lotka_volterra: "Lotka–Volterra",
  ornstein_uhlenbeck: "Ornstein–Uhlenbeck",
  sir: "SIR epidemic",
};

export const presetTitle = (name) => PRESET_TITLES[name] ?? name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

// A noise level that is estimated as 0 is a finding, and no reason to doubt the result.
export const isCaution = (warning) => warning.code !== "fit_at_zero";

export const STATUSES = { queued: "Waiting", running: "Running", succeeded: "Done", failed: "Failed", cancelled: "Cancelled" };
