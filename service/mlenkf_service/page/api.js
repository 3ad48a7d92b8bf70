// The service's routes. Paths are relative, so that the page works behind a proxy's prefix.

export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail);
    this.status = status;
    this.errors = problem.errors ?? [];
  }
}

export const key = {
  get: () => sessionStorage.getItem("key") ?? "",
  set: (value) => sessionStorage.setItem("key", value.trim()),
};

async function call(path, options = {}) {
  const authorization = key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
  let answer;
  try {
    answer = await fetch(path, { ...options, headers: { ...authorization, ...options.headers } });
  } catch {
    throw new Refusal(503, { detail: "The service does not answer. Is it still running?" });
  }
  if (answer.ok) return answer;
  throw new Refusal(answer.status, await answer.json().catch(() => ({ detail: answer.statusText })));
}

// A seed may have more digits than a number holds here. The page keeps such a one as text.
export const parsed = (text) => JSON.parse(text.replace(/("seed":\s*)(\d{16,})(?=\s*[,}])/g, '$1"$2"'));
const written = (job) => JSON.stringify(job).replace(/("seed":)"(\d{16,})"/g, "$1$2");

const json = async (path, options) => parsed(await (await call(path, options)).text());
const pathOf = (id) => `jobs/${encodeURIComponent(id)}`;

export const presets = async () => (await json("models")).models;
export const recentJobs = async () => (await json("jobs?limit=10")).jobs;
export const readJob = (id) => json(pathOf(id), { headers: { Prefer: "wait=0.4" } });
export const readRequest = (id) => json(`${pathOf(id)}/request`);
export const cancelJob = (id) => json(`${pathOf(id)}/cancel`, { method: "POST" });
export const resultTable = async (id) => (await call(`${pathOf(id)}/result.csv`)).blob();

// A table is a file, or the text that was pasted.
function post(path, job, table) {
  const body = new FormData();
  body.set("job", written(job));
  if (table) body.set("data", table);
  return json(path, { method: "POST", body });
}

export const submitJob = (job, table) => post("jobs", job, table);
export const suggest = (job, table) => post("suggestions", job, table);

export function curlCommand(job, table) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const lines = [`curl ${quoted(new URL("jobs", location.href).href)} -H 'Prefer: wait=60'`];
  if (key.get()) lines.push('-H "Authorization: Bearer $MLENKF_API_KEY"');
  lines.push(`--form-string ${quoted(`job=${written(job)}`)}`);
  if (table instanceof File) lines.push(`-F ${quoted(`data=@"${table.name.replace(/["\\]/g, "\\$&")}"`)}`);
  else if (table) lines.push(`--form-string ${quoted(`data=${table}`)}`);
  return lines.join(" \\\n  ");
}
