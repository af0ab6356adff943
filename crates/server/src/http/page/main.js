// Polling the server, and answering the reader.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;

const main = document.querySelector("main");
let latest = null;

function draw() {
  if (!latest) return;
  drawProblems(latest);
  drawLayout(latest);
  drawMap(latest);
  drawCharts(latest);
  drawDataCentres(latest);
  drawRelations(latest);
}

// Gives null if a token is needed.
async function load() {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {};
  const response = await fetch("page.json", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  return response.status === 401 ? null : response.json();
}

async function poll() {
  const data = await load().catch(() => undefined);
  main.classList.toggle("stale", data === undefined);
  if (data === undefined) {
    setVerdict("bad", latest ? `No answer from ${latest.server}` : "No answer");
    return;
  }
  latest = data && clusterOf(data);
  main.hidden = !data;
  byId("login").hidden = Boolean(data);
  byId("refused").hidden = !sessionStorage.getItem("token");
  if (data) drawSummary(latest);
  else setVerdict("idle", "Locked");
  draw();
}

function keepPolling() {
  const polled = document.hidden && latest ? Promise.resolve() : poll();
  polled.finally(() => setTimeout(keepPolling, POLL_MS));
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  poll();
});
main.addEventListener("click", ({ target }) => {
  const { opens, order } = target.closest("button")?.dataset ?? {};
  if (order) view.order = order;
  else if (!opens) return;
  else if (!view.opened.delete(opens)) view.opened.add(opens);
  draw();
});
byId("filter").addEventListener("input", draw);
window.addEventListener("resize", draw);
keepPolling();
