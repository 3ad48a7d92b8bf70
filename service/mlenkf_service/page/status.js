// How jobs stand: the one on show, in the bar beside Run and above its result, and the recent ones.

import { byId, element, showText } from "./dom.js";
import { showResult } from "./result/result.js";
import { STATUSES, counted, duration, isCaution, short } from "./wording.js";

const titleOf = ({ id, description }) => description ?? `Job ${id.slice(0, 8)}`;

export function say(status, more = "") {
  if (byId("status").textContent !== status) byId("status").textContent = status; // or it would be read out again
  byId("outlook").textContent = more;
}

function outlook({ status, progress, remaining_seconds: remaining, error, result }) {
  if (status === "running") return `${Math.floor(100 * progress)}%${remaining ? `, about ${duration(remaining)} left` : ""}`;
  const cautions = result?.warnings.filter(isCaution).length;
  if (cautions) return `with ${counted(cautions, "warning")}`;
  return status === "queued" ? "for a worker" : (error?.code.replaceAll("_", " ") ?? "");
}

function bestSoFar({ parameters, log_likelihood: likelihood }) {
  const values = Object.entries(parameters).map(([name, value]) => `${name} ${short(value)}`);
  return `Best so far: log-likelihood ${likelihood.toFixed(2)} at ${values.join(", ")}`;
}

// With null, no job is on show.
export function showJob(job) {
  const isActive = Boolean(job && !job.finished_at);
  Object.assign(byId("progress"), { hidden: !isActive, value: job?.progress ?? 0 });
  showText(byId("best"), job?.best_so_far && bestSoFar(job.best_so_far));
  byId("cancel").hidden = !isActive;
  byId("current").hidden = !job;
  byId("download").hidden = !job?.result;
  showText(byId("failure"), job?.error?.message);
  showResult(byId("result"), job?.result);
  document.title = job ? `${titleOf(job)} - mlenkf` : "mlenkf";
  for (const link of byId("recent").querySelectorAll("a")) link.ariaCurrent = String(link.hash === `#job=${job?.id}`);
  if (!job) return;
  say(STATUSES[job.status], outlook(job));
  byId("description").textContent = titleOf(job);
  byId("link").href = `#job=${job.id}`;
}

export function showRecent(jobs, idOnShow) {
  const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const line = (job) =>
    element(
      "li",
      {},
      element("a", { href: `#job=${job.id}`, ariaCurrent: String(job.id === idOnShow) }, titleOf(job)),
      element("small", { className: job.status }, `${STATUSES[job.status]}, ${when(job.created_at)}`),
    );
  byId("history").hidden = !jobs.length;
  byId("recent").replaceChildren(...jobs.map(line));
}
