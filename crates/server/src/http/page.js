"use strict";
// Text only ever becomes text nodes and attribute values, so no name can turn into markup.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const CHART_SECONDS = 180;
const RELATIONS_SHOWN = 30;
const NODE_COLOURS = 6;
const TONES = { ready: "good", disabled: "idle", rebuilding: "warn", full: "warn" };

const byId = (id) => document.getElementById(id);
const sum = (list, pick) => list.reduce((total, item) => total + pick(item), 0);
const plural = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const toneOf = (node) => TONES[node.state] || "bad";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(2).filter(Boolean));
  return element;
}

function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), typeof attributes === "string" ? { class: attributes } : attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// What has not changed is left alone, so that a selection or a tooltip outlasts a poll.
function show(id, ...children) {
  const [parent, fresh] = [byId(id), children.flat().filter(Boolean)];
  fresh.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

function scaled(value, units) {
  const [size, unit] = units.filter(([least], index) => index === 0 || value >= least).pop();
  const number = value / size;
  return `${number >= 100 ? Math.round(number) : Number(number.toPrecision(number >= 10 ? 3 : 2))}${unit}`;
}

const count = (value) => scaled(value, [[1, ""], [1e3, "k"], [1e6, "M"], [1e9, "G"]]);
const bytes = (value) => scaled(value, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, ` ${unit}`]));
const time = (micros) => scaled(micros, [[1e3, " ms"], [1e6, " s"], [60e6, " min"], [3600e6, " h"], [86400e6, " d"]]);

function setVerdict(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  document.title = `${text} · Quorate`;
}

function problemsOf(data) {
  const own = data.dcs.filter((dc) => dc.reachable).flatMap((dc) => [
    dc.problem && `${dc.name}: ${dc.problem}`,
    ...dc.links
      .filter((link) => !link.up && link.to !== data.home && data.dcs.some((to) => to.name === link.to && to.reachable))
      .map((link) => `${dc.name} does not reach ${link.to}`),
    ...dc.nodes.filter((node) => node.state === "full").map((node) => `the disk of ${dc.name}/${node.number} is full`),
    ...dc.nodes.filter((node) => node.possible_loss).map((node) => `${dc.name}/${node.number} may have lost writes`),
  ]);
  return [...data.waiting_for, ...own.filter(Boolean)];
}

function lostMajority({ cluster_id: formed, dcs, home }) {
  const reached = dcs.filter((dc) => dc.reachable).length;
  return Boolean(formed) && reached * 2 <= dcs.length &&
    `${home} reaches ${reached} of the ${dcs.length} data centres. Whatever needs a majority fails, such as transactions and changes to the catalog.`;
}

function drawSummary(data) {
  const outage = lostMajority(data);
  const problems = [outage, ...problemsOf(data)].filter(Boolean);
  if (!data.cluster_id) setVerdict("warn", "Starting");
  else if (outage) setVerdict("bad", "No majority");
  else if (problems.length) setVerdict("warn", "Degraded");
  else setVerdict("good", "Healthy");
  byId("problems").hidden = !problems.length;
  byId("problems").classList.toggle("outage", Boolean(outage));
  show("problems", problems.map((problem) => html("li", {}, problem)));
  const facts = [
    `seen from ${data.home}`,
    data.cluster_id && `cluster ${data.cluster_id.slice(0, 8)}`,
    data.secured ? "TLS" : "no TLS",
    `version ${data.version}`,
  ];
  show("facts", facts.filter(Boolean).map((fact) => html("span", {}, fact)));
}

// An unreachable data centre can't say how its own links are, so only the other end speaks.
function linkBetween(one, other) {
  const views = [[one, other], [other, one]]
    .filter(([from]) => from.reachable)
    .flatMap(([from, to]) => from.links.filter((link) => link.to === to.name));
  const up = views.filter((link) => link.up);
  if (!views.length) return { tone: "idle", label: "unknown" };
  if (!up.length) return { tone: "bad", label: "down" };
  if (up.length < views.length) return { tone: "warn", label: "one way" };
  return { tone: "good", label: time(sum(up, (link) => link.round_trip_us) / up.length) };
}

function drawLink(from, to, labelled) {
  const { tone, label } = linkBetween(from.dc, to.dc);
  // Diagonals cross in the middle, so their labels sit off it.
  const share = Math.hypot(from.x + to.x, from.y + to.y) < 1 && labelled > 3 ? 0.34 : 0.5;
  const [x, y] = [from.x + (to.x - from.x) * share, from.y + (to.y - from.y) * share];
  return svg("g", { class: tone, "data-link": `${from.dc.name} ${to.dc.name}` },
    svg("title", {}, `${from.dc.name} to ${to.dc.name}: ${label}`),
    svg("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y }),
    labelled <= 5 && [svg("rect", { x: x - 30, y: y - 10, width: 60, height: 20, rx: 10 }), svg("text", { x, y }, label)]);
}

// The ring has an arc for each node.
function drawSite({ dc, x, y }, radius, data) {
  const step = 360 / Math.max(dc.nodes.length, 1);
  const gap = dc.nodes.length > 1 ? Math.min(8, step / 4) : 0;
  const role = [dc.name === data.home && "home", dc.name === data.leader && "leader"].filter(Boolean).join(", ");
  const arcs = dc.nodes.map((node, index) => svg("circle", {
    class: `arc ${toneOf(node)}`, r: radius, pathLength: 360,
    "stroke-dasharray": `${step - gap} 360`, transform: `rotate(${index * step + gap / 2 - 90})`,
  }));
  return svg("g", { class: dc.reachable ? "good" : "bad", transform: `translate(${x} ${y})` },
    svg("title", {}, dc.name),
    svg("circle", { r: radius }),
    arcs,
    svg("text", { class: "name", y: role ? -6 : 0 }, dc.name.length > 8 ? `${dc.name.slice(0, 7)}…` : dc.name),
    role && svg("text", { class: "soft", y: 11, style: "font-size: 9.5px" }, role));
}

function drawMap(data) {
  const number = data.dcs.length;
  const [reach, radius] = [number > 1 ? Math.max(130, number * 17) : 0, 40];
  const sites = data.dcs.map((dc, index) => {
    const angle = 2 * Math.PI * (index + (number % 2 ? 0 : 0.5)) / number;
    return { dc, x: 1.25 * reach * Math.sin(angle), y: -reach * Math.cos(angle) };
  });
  const [xs, ys] = [sites.map((site) => site.x), sites.map((site) => site.y)];
  const [width, height] = [Math.max(400, 2 * Math.max(...xs) + 100), Math.max(...ys) - Math.min(...ys) + 100];
  show("map", svg("svg", { viewBox: `${-width / 2} ${Math.min(...ys) - 50} ${width} ${height}`, role: "img", "aria-label": "The links between data centres" },
    sites.flatMap((from, index) => sites.slice(index + 1).map((to) => drawLink(from, to, number))),
    sites.map((site) => drawSite(site, radius, data))));
}

function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].find((step) => step * power >= value) * power;
}

// Splits a line where a second had no value.
function runsOf(points) {
  const runs = [[]];
  for (const point of points) {
    if (point) runs[runs.length - 1].push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length);
}

function drawChart(id, history, lines, format, least) {
  const [left, right, top, bottom] = [52, byId(id).clientWidth, 6, 106];
  const most = roundedUp(Math.max(least, ...lines.flatMap(({ field }) => history.map((sample) => sample[field] || 0))));
  const seconds = Math.min(CHART_SECONDS, Math.max(60, Math.ceil(history.length / 60) * 60));
  const x = (age) => (right - (right - left) * age / seconds).toFixed(1);
  const y = (value) => (bottom - (bottom - top) * value / most).toFixed(1);
  const grid = [0, most / 2, most].map((value) => [
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 8, y: y(value), dy: 4, "text-anchor": "end" }, value ? format(value) : "0"),
  ]);
  const ages = [[seconds, `${seconds / 60} min ago`, "start"], [0, "now", "end"]]
    .map(([age, text, anchor]) => svg("text", { x: x(age), y: bottom + 16, "text-anchor": anchor }, text));
  const curves = lines.filter(({ field }) => history.some((sample) => sample[field])).map(({ field, tone }) => {
    const points = history.map((sample, index) => sample[field] !== null && [x(history.length - 1 - index), y(sample[field])]);
    return svg("g", { class: tone }, runsOf(points).map((run) => [
      svg("path", { class: "area", d: `M${run[0][0]},${bottom}L${run.join("L")}V${bottom}Z` }),
      svg("path", { class: "curve", d: `M${run[0]}L${run.join("L")}` }),
    ]));
  });
  const last = history[history.length - 1] || {};
  const legend = lines.map(({ field, label, tone }) => html("span", { class: `dot ${tone}`, "data-series": field },
    label, html("b", {}, typeof last[field] === "number" ? format(last[field]) : "–")));
  show(id, html("div", "legend", legend), svg("svg", { "aria-hidden": true }, grid, ages, curves));
}

function drawCharts({ history, home }) {
  byId("rate-title").textContent = `Requests a second at ${home}`;
  byId("latency-title").textContent = `Latency at ${home}`;
  drawChart("rate", history, [
    { field: "reads", label: "reads", tone: "accent" },
    { field: "writes", label: "writes", tone: "second" },
    { field: "failures", label: "failed", tone: "bad" },
  ], count, 10);
  drawChart("latency", history, [
    { field: "p50_us", label: "median", tone: "accent" },
    { field: "p99_us", label: "99th percentile", tone: "warn" },
  ], time, 1000);
}

function drawNode(dc, node) {
  const cells = [[node.records, count], [node.disk_bytes, bytes]]
    .map(([figure, format]) => (figure === null ? html("td", "soft", "unknown") : html("td", "", format(figure))));
  const progress = node.fragments_to_rebuild > 0 && [
    `${node.fragments_rebuilt} of ${node.fragments_to_rebuild} fragments rebuilt. `,
    html("progress", { value: node.fragments_rebuilt, max: node.fragments_to_rebuild }),
  ];
  return [
    html("tr", { "data-node": `${dc.name}/${node.number}` },
      html("td", {}, `${node.number}`),
      html("td", `dot ${toneOf(node)}`, node.state),
      cells,
      html("td", node.hint_bytes ? "warn" : "soft", node.hint_bytes ? bytes(node.hint_bytes) : "none")),
    dc.reachable && (progress || node.note) && html("tr", {}, html("td", { colspan: 5, class: "soft" }, progress, node.note)),
  ];
}

function drawDataCentre(dc) {
  const offset = Math.abs(dc.clock_offset_us) >= 100e3 && dc.reachable;
  return html("section", { class: "card", "data-dc": dc.name },
    html("div", "heading",
      html("h3", {}, dc.name),
      html("code", {}, dc.address),
      html("span", `pill ${dc.reachable ? "good" : "bad"}`, dc.reachable ? "reachable" : "unreachable")),
    offset && html("p", "warn", `Its clock is ${time(Math.abs(dc.clock_offset_us))} ${dc.clock_offset_us > 0 ? "ahead" : "behind"}.`),
    dc.nodes.length > 0 && html("table", {},
      html("tr", {}, ["Node", "State", "Records", "On disk", "Hints waiting"].map((name) => html("th", {}, name))),
      dc.nodes.map((node) => drawNode(dc, node))));
}

const range = (shard) => (shard.fragments > 1 ? `${shard.first}–${shard.first + shard.fragments - 1}` : `${shard.first}`);
const dcOf = (copy) => copy.node.split("/")[0];

function drawFragments({ shards, fragments }) {
  const strip = (cell) => html("div", "strip", shards.map((shard) => fill(cell(shard), { style: `flex-grow: ${shard.fragments}` }, [])));
  const drawCopy = (shard, { node, refusal }) => {
    const number = Number(node.split("/")[1]);
    const look = refusal ? { class: "bad" } : { style: `color: var(--n${(number - 1) % NODE_COLOURS})` };
    const title = `fragments ${range(shard)} on ${node}${refusal ? `: ${refusal}` : ""}`;
    return html("div", { ...look, title }, shards.length > 6 ? `${number}` : `node ${number}`);
  };
  const rows = [...new Set(shards[0].copies.map(dcOf))].map((name) => [
    html("span", {}, name),
    strip((shard) => html("div", "shard", shard.copies.filter((copy) => dcOf(copy) === name).map((copy) => drawCopy(shard, copy)))),
  ]);
  return html("div", {},
    html("h4", {}, `Copies of its ${plural(fragments, "fragment")}`),
    html("div", "fragments", rows, html("span", {}), strip((shard) => html("div", "soft", range(shard)))));
}

function healingOf(relation) {
  if (relation.guarantee === "serializable") return ["Its copies follow one log."];
  const { agreed_age_us: agreed, purge_overdue_us: overdue, purge_held_by: holders } = relation;
  return [
    agreed === null ? "Its copies have not all been compared yet. " : `All copies agreed ${time(Math.max(1, Math.round(agreed / 1e6)) * 1e6)} ago. `,
    overdue !== null && html("span", "warn", `Tombstones have been due for purging for ${time(overdue)}. `),
    overdue !== null && holders.length > 0 && html("span", "warn", `Purging waits for ${holders.join(", ")}.`),
  ];
}

function drawRelation(relation, data) {
  const ordered = relation.guarantee === "serializable";
  const policies = ordered ? [{ name: "a majority with a leader", met: Boolean(data.leader) }] : relation.policies;
  const chips = policies.map(({ name, met }) => html("span", { class: `pill ${met ? "good" : "bad"}`, "data-policy": name }, `${met ? "✓" : "✕"} ${name}`));
  return html("section", { class: "card relation", "data-relation": relation.name },
    html("div", "heading",
      html("h3", {}, relation.name),
      html("span", "pill accent", relation.guarantee),
      html("code", {}, `(${relation.key.join(", ")}) → (${relation.value.join(", ")})`),
      html("span", "soft", ordered ? "" : `reads at ${relation.read}, writes at ${relation.write}`)),
    html("div", "body",
      drawFragments(relation),
      html("div", "side",
        html("div", {}, html("h4", {}, `What ${data.home} can meet now`), html("div", "chips", chips)),
        html("div", {}, html("h4", {}, "Healing"), healingOf(relation)))));
}

function drawRelations(data) {
  const wanted = byId("filter").value.toLowerCase();
  const matches = data.relations.filter((relation) => relation.name.toLowerCase().includes(wanted));
  const hidden = matches.length - RELATIONS_SHOWN;
  byId("filter").hidden = data.relations.length <= 5 && !wanted;
  show("relations",
    matches.slice(0, RELATIONS_SHOWN).map((relation) => drawRelation(relation, data)),
    hidden > 0 && html("p", "soft", `${hidden} more. Filter by name to see them.`),
    !matches.length && html("p", "card soft", wanted ? "No name matches." : "There are none yet."));
}

const main = document.querySelector("main");
let latest = null;

function draw() {
  if (!latest) return;
  drawMap(latest);
  drawCharts(latest);
  show("dcs", latest.dcs.map(drawDataCentre));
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
    setVerdict("bad", latest ? `No answer from ${latest.home}` : "No answer");
    return;
  }
  latest = data;
  main.hidden = !data;
  byId("login").hidden = Boolean(data);
  byId("refused").hidden = !sessionStorage.getItem("token");
  if (data) drawSummary(data);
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
byId("filter").addEventListener("input", draw);
window.addEventListener("resize", draw);
keepPolling();
