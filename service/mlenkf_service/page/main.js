// Wires the page together. The address's fragment names the job on show.

import * as api from "./api.js";
import { byId, element } from "./dom.js";
import { fillForm, forgetExampleRows, readForm, showErrors } from "./form.js";
import { showResult } from "./result.js";

const STATUSES = { queued: "Waiting for a worker", running: "Running", succeeded: "Done", failed: "Failed", cancelled: "Cancelled" };

const jobOnShow = () => location.hash.match(/^#job=(\w+)$/)?.[1];
const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
let following = null;

function showFailure(message) {
  Object.assign(byId("failure"), { textContent: message ?? "", hidden: !message });
}

function guarded(action) {
  return async (event) => {
    try {
      await action(event);
    } catch (error) {
      if (error.errors?.length) return showErrors(error.errors);
      showFailure(error.status === 401 ? "This service needs an API key. Enter yours under “API key”." : error.message);
      if (error.status === 401) byId("access").open = true;
      byId(error.status === 401 ? "key" : "current").focus();
    }
  };
}

function showJob(job) {
  const active = Boolean(job && !job.finished_at);
  byId("status").textContent = job ? STATUSES[job.status] : "Pick a model and press Run.";
  Object.assign(byId("progress"), { hidden: !active, value: job?.progress ?? 0 });
  byId("cancel").hidden = !active;
  byId("download").hidden = !job?.result;
  Object.assign(byId("link"), { hidden: !job, href: `#job=${job?.id}` });
  showFailure(job?.error?.message);
  showResult(byId("result"), job?.result);
}

async function showRecent() {
  const line = ({ id, status, created_at: created }) =>
    element("li", {}, element("a", { href: `#job=${id}` }, id.slice(0, 8)), ` ${status}, ${new Date(created).toLocaleString()}`);
  const jobs = await api.recentJobs();
  byId("recent").replaceChildren(...(jobs.length ? jobs.map(line) : [element("li", { className: "hint" }, "None yet.")]));
}

async function follow() {
  const [id, turn] = [jobOnShow(), (following = Symbol())];
  showJob(null);
  while (id && following === turn) {
    try {
      const job = await api.readJob(id);
      if (following === turn) showJob(job);
      if (job.result && document.activeElement === byId("current")) byId("current").scrollIntoView();
      if (job.finished_at) break;
    } catch (error) {
      if (error.status !== 503) throw error;
      showFailure(`${error.message} Trying again.`);
      await pause(2);
    }
  }
  await showRecent();
}

async function run(event) {
  event.preventDefault();
  showErrors([]);
  location.hash = `job=${(await api.submitJob(...readForm())).id}`;
  byId("current").focus();
  await showRecent();
}

async function download() {
  const href = URL.createObjectURL(await api.resultTable(jobOnShow()));
  element("a", { href, download: `${jobOnShow()}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function copyAsCurl() {
  const command = api.curlCommand(...readForm());
  Object.assign(byId("curl"), { textContent: command, hidden: false });
  const copied = await navigator.clipboard?.writeText(command).then(() => true, () => false);
  byId("copied").textContent = copied ? "Copied." : "Copy it from below.";
}

// A file and pasted text replace each other, so that what is on show is what is sent.
function acceptTables() {
  const [zone, file, pasted] = [byId("drop"), byId("file"), byId("job").elements.data];
  file.onchange = () => {
    pasted.value = "";
    forgetExampleRows();
  };
  pasted.onpaste = forgetExampleRows;
  pasted.oninput = () => (file.value = "");
  document.ondragover = (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    zone.classList.add("over");
  };
  document.ondragleave = () => zone.classList.remove("over");
  document.ondrop = (event) => {
    zone.classList.remove("over");
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    file.files = event.dataTransfer.files;
    file.onchange();
  };
}

async function start() {
  const [menu, presets] = [byId("preset"), await api.presets()];
  menu.append(...presets.map(({ name }) => element("option", { value: name }, name.replaceAll("_", " "))));
  menu.onchange = () => fillForm(presets.find(({ name }) => name === menu.value));
  menu.value = "double_well";
  menu.onchange();
  await follow();
}

byId("key").value = api.key.get();
byId("key").oninput = (event) => api.key.set(event.target.value);
byId("key").onchange = onhashchange = guarded(follow);
byId("job").onsubmit = guarded(run);
byId("cancel").onclick = guarded(() => api.cancelJob(jobOnShow()));
byId("download").onclick = guarded(download);
byId("copy").onclick = guarded(copyAsCurl);
acceptTables();
guarded(start)();
