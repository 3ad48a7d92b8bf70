// Wires the page together. The address's fragment names the job on show.

import * as api from "./api.js";
import { byId, element } from "./dom.js";
import { showExamples } from "./examples.js";
import { draft, edit, isIncomplete, presets, unread } from "./form/draft.js";
import { clearFaults, showFaults } from "./form/faults.js";
import * as filling from "./form/filling.js";
import { readDraft, showDraft } from "./form/form.js";
import { jsonObject } from "./form/notation.js";
import { showPreview } from "./preview.js";
import { say, showJob, showRecent } from "./status.js";
import { presetTitle } from "./wording.js";

const form = byId("job");
const sent = new Map(); // the drafts that this tab has run, by their jobs' ids; only they still have their files
let shown = null; // the job on show, as it last stood
let following = null;
let filled = Promise.resolve(true); // whether the last filling of the draft succeeded

const idOnShow = () => location.hash.match(/^#job=(\w+)$/)?.[1];
const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
const listRecent = async () => showRecent(await api.recentJobs(), idOnShow());

// The action then says whether it succeeded, and shows why not.
function guarded(action) {
  return async (...given) => {
    try {
      await action(...given);
      return true;
    } catch (error) {
      if (error.errors?.length) {
        showFaults(error.errors);
        say("Refused", "Put the marked field right.");
      } else if (error.status === 401) {
        say("This service needs an API key.", api.key.get() && "It does not know this one.");
        byId("access").hidden = false;
        byId("key").focus();
      } else say("That did not work.", error.message);
      return false;
    }
  };
}

function showOutput() {
  const hasDraft = Boolean(draft.table || draft.preview || draft.job.model);
  byId("examples").hidden = Boolean(draft.table || draft.preview || shown);
  showJob(shown);
  showPreview(shown?.result ? null : draft.preview, draft.notes);
  if (!shown) say(hasDraft ? "Ready" : "Start with a table or an example.", hasDraft ? "Edit what you like, and press Run." : "");
}

function leaveJob() {
  following = shown = null;
  if (idOnShow()) history.pushState(null, "", location.pathname);
}

// Gives the draft other data or another model, to which the job on show does not belong.
function refill(fill, ...given) {
  leaveJob();
  showJob(null);
  say("Reading the table…");
  form.ariaBusy = "true";
  const own = (filled = guarded(async () => {
    try {
      await fill(...given);
    } finally {
      if (filled === own) {
        form.ariaBusy = "false";
        showDraft();
        showOutput();
      }
    }
  })());
  return own;
}

async function follow(id, whenFirstRead) {
  const turn = (following = Symbol());
  for (let isFirst = true; following === turn; ) {
    try {
      const job = await api.readJob(id);
      if (isFirst && following === turn) await whenFirstRead?.(job, () => following === turn);
      if (following !== turn) return;
      shown = job;
      showOutput();
      if (job.finished_at) byId("current").scrollIntoView();
      if (isFirst || job.finished_at) await listRecent();
      if (job.finished_at) return;
      isFirst = false;
    } catch (error) {
      if (error.status !== 503) throw error;
      say("Trying again.", error.message);
      await pause(2);
    }
  }
}

async function restore({ id, result }, isStillWanted) {
  const request = sent.has(id) ? null : await api.readRequest(id).catch((error) => (error.status === 409 ? {} : Promise.reject(error)));
  if (!isStillWanted()) return;
  if (request) filling.useJob(request, "job", result?.source?.value_columns);
  else filling.useDraft(structuredClone(sent.get(id)));
  showDraft();
}

async function openAddress() {
  following = shown = null;
  showOutput();
  if (idOnShow()) say("Opening the job…");
  await Promise.all([listRecent(), idOnShow() && follow(idOnShow(), restore)]);
}

async function run() {
  if (form.ariaBusy === "true" && !(await filled)) return;
  if (!draft.job.model && !draft.job.continue_from) {
    if (!draft.table) throw new api.Refusal(422, { errors: [{ field: "data", message: "choose a table first, or run an example" }] });
    if (!(await refill(filling.readAgain))) return;
  }
  if (isIncomplete() && draft.preview && readDraft() && !(await refill(filling.complete))) return;
  clearFaults();
  const [[job, table], asSent] = [readDraft(), structuredClone(draft)];
  say("Sending…");
  const filledWhenSent = filled;
  const accepted = await api.submitJob(job, table);
  sent.set(accepted.id, asSent);
  if (filled !== filledWhenSent) return listRecent();
  history.pushState(null, "", `#job=${accepted.id}`);
  shown = accepted;
  showOutput();
  await follow(accepted.id);
}

async function download() {
  const href = URL.createObjectURL(await api.resultTable(shown.id));
  element("a", { href, download: `${shown.id}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function copyAsCurl() {
  const command = api.curlCommand(...readDraft());
  Object.assign(byId("curl"), { textContent: command, hidden: false });
  const copied = await navigator.clipboard?.writeText(command).then(() => true, () => false);
  byId("copied").textContent = copied ? "Copied." : "Copy it from below.";
}

function acceptTables() {
  const [zone, file] = [byId("drop"), byId("file")];
  file.onchange = () => {
    if (file.files.length) refill(filling.useFile, file.files[0]);
    file.value = ""; // so that the same file can be chosen again, once it has been put right
  };
  byId("pasted").onchange = ({ target }) => target.value.trim() && refill(filling.useTable, target.value);
  byId("pasted").onpaste = ({ target }) => setTimeout(() => target.blur());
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
    refill(filling.useFile, event.dataTransfer.files[0]);
  };
}

function acceptEdits() {
  form.addEventListener("change", ({ target }) => {
    const isOfTheTable = target.closest("#columns, #reading") || target.name === "observations.time_unit";
    if (!isOfTheTable || !draft.table) return;
    if (unread.size) guarded(readDraft)();
    else refill(filling.readAgain);
  });
  form.addEventListener("input", () => shown?.finished_at && say("Edited", "Press Run to bring the result up to date."));
  form.elements.job.oninput = ({ target }) => edit("job", () => jsonObject(target.value));
  form.elements.job.onchange = guarded(({ target }) => {
    if (unread.has("job")) readDraft();
    filling.useTypedJob(jsonObject(target.value));
    showDraft();
    if (!shown) showOutput();
  });
  byId("preset").onchange = ({ target }) => refill(filling.useModel, target.value);
  byId("complete").onclick = guarded(() => readDraft() && refill(filling.complete));
  byId("undo").onclick = () => refill(filling.bringBackModel);
}

async function start() {
  const listed = await api.presets();
  for (const preset of listed) presets.set(preset.name, preset);
  byId("preset").lastElementChild.append(...listed.map(({ name }) => element("option", { value: name }, presetTitle(name))));
  showExamples(listed, guarded(async (name) => (await refill(filling.useExample, name)) && run()));
  await openAddress();
}

byId("access").hidden = !api.key.get();
byId("key").value = api.key.get();
byId("key").oninput = (event) => api.key.set(event.target.value);
byId("key").onchange = () => (draft.table && !draft.preview ? refill(filling.readAgain) : guarded(openAddress)());
onpopstate = guarded(() => (shown && shown.id === idOnShow() ? null : openAddress()));
byId("anew").onclick = (event) => {
  event.preventDefault();
  refill(filling.useDraft, {});
};
form.onsubmit = (event) => {
  event.preventDefault();
  const focused = document.activeElement;
  focused.blur(); // a control that is being typed in has not yet reported its change
  focused.focus({ preventScroll: true });
  guarded(run)();
};
byId("cancel").onclick = guarded(() => api.cancelJob(shown.id));
byId("download").onclick = guarded(download);
byId("copy").onclick = guarded(copyAsCurl);
acceptTables();
acceptEdits();
showDraft();
guarded(start)();
