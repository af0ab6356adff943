"use strict";
// Text only ever becomes text nodes and attribute values, so no name can turn into markup.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const CHART_SECONDS = 180;
const NAMES_LISTED = 4;
const LINES_LISTED = 5;
const SERVERS_LISTED = 12;
const SHARDS_NAMED = 6;
const MOVES_LISTED = 8;
const NODE_COLOURS = 6;
const NOTABLE_OFFSET_US = 100e3;
const TONES = { ready: "good", disabled: "idle", rebuilding: "warn", full: "warn" };
const WORST_FIRST = ["bad", "warn", "idle", "good"];

// What the reader has chosen. Each drawing follows from this and the latest answer.
const view = { opened: new Set(), order: "name" };

const byId = (id) => document.getElementById(id);
const sum = (list, pick) => list.reduce((total, item) => total + pick(item), 0);
const plural = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const toneOf = (node) => TONES[node.state] || "bad";
const byTone = (one, other) => WORST_FIRST.indexOf(one.tone) - WORST_FIRST.indexOf(other.tone);
const byName = (one, other) => one.name.localeCompare(other.name, "en", { numeric: true });
const nameOf = (item) => item.name;

function groups(list, keyOf) {
  const found = new Map();
  for (const item of list) found.set(keyOf(item), [...found.get(keyOf(item)) ?? [], item]);
  return [...found.values()];
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), typeof attributes === "string" ? { class: attributes } : attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Only the characters that differ are replaced, so a selection among the others stays.
function patchText(old, text) {
  const shortest = Math.min(old.length, text.length);
  let [start, end] = [0, 0];
  while (start < shortest && old.data[start] === text[start]) start++;
  while (start + end < shortest && old.data.at(-1 - end) === text.at(-1 - end)) end++;
  old.replaceData(start, old.length - start - end, text.slice(start, text.length - end));
}

function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old instanceof Text) {
    patchText(old, fresh.data);
    return;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patchChildren(old, [...fresh.childNodes]);
}

// A node is known by its `data-key`, or else by its place among those of its kind.
function identified(nodes) {
  const seen = new Map();
  return new Map(nodes.map((node) => {
    const kind = `${node.nodeName} ${node.dataset?.key ?? ""}`;
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    return [`${kind} ${seen.get(kind)}`, node];
  }));
}

const isInUse = (node) => node.contains(document.activeElement) || getSelection().containsNode(node, true);

// Nodes are changed in place, so that a selection, the focus or a tooltip outlasts a poll.
function patchChildren(parent, children) {
  const [olds, wanted] = [identified([...parent.childNodes]), identified(children)];
  for (const [id, old] of olds) if (!wanted.has(id)) old.remove();
  let next = parent.firstChild;
  for (const [id, fresh] of wanted) {
    const old = olds.get(id);
    // Moving a node loses its selection and focus, so the others move around one in use.
    if (old && (old === next || isInUse(old))) {
      const passed = [];
      for (; next !== old; next = next.nextSibling) passed.push(next);
      old.after(...passed);
      next = old.nextSibling;
    } else {
      parent.insertBefore(old ?? fresh, next);
    }
    if (old) patch(old, fresh);
  }
}

const show = (id, ...children) => patchChildren(byId(id), children.flat(Infinity).filter(Boolean));
const toggle = (key, ...label) => html("button", { class: "toggle", "data-opens": key, "aria-expanded": view.opened.has(key) }, label);

function scaled(value, units) {
  const [size, unit] = units.filter(([least], index) => index === 0 || value >= least).pop();
  const number = value / size;
  return `${number >= 100 ? Math.round(number) : Number(number.toPrecision(number >= 10 ? 3 : 2))}${unit}`;
}

const count = (value) => scaled(value, [[1, ""], [1e3, "k"], [1e6, "M"], [1e9, "G"]]);
const bytes = (value) => scaled(value, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, ` ${unit}`]));
const time = (micros) => scaled(micros, [[1e3, " ms"], [1e6, " s"], [60e6, " min"], [3600e6, " h"], [86400e6, " d"]]);

const figure = (value, format) => (value === null ? html("td", "soft", "unknown") : html("td", value ? "" : "soft", format(value)));

function setVerdict(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  document.title = `${text} · Quorate`;
}

function serverOf(server, data, up) {
  const nodes = data.dcs.find((dc) => dc.name === server.dc).nodes
    .filter((node) => node.server === server.name)
    .map((node) => ({ ...node, name: `${server.name}/${node.number}`, tone: node.possible_loss && node.state === "ready" ? "warn" : toneOf(node) }));
  // That it has no link to a server that is down is no news.
  const unreached = server.unreached.filter((name) => up.has(name));
  const skewed = server.up && Math.abs(server.clock_offset_us) >= NOTABLE_OFFSET_US;
  const own = { tone: server.problem || unreached.length || skewed ? "warn" : "good" };
  // Until the cluster has formed, a server reports only on itself.
  const absent = data.cluster_id && server.state !== "joining" ? "bad" : "idle";
  return { ...server, nodes, unreached, skewed, tone: server.up ? [own, ...nodes].toSorted(byTone)[0].tone : absent };
}

function relationOf(relation, hasLeader) {
  const policies = relation.guarantee === "serializable" ? [{ name: "a majority with a leader", met: hasLeader }] : relation.policies;
  const blocked = policies.some(({ name, met }) => !met && (name === relation.write || relation.guarantee === "serializable"));
  const copies = Math.min(...relation.shards.map((shard) => shard.copies.length));
  const fewestCopies = Math.min(...relation.shards.map((shard) => shard.copies.filter((copy) => !copy.refusal).length));
  const tone = fewestCopies < copies ? "warn" : "good";
  return { ...relation, policies, blocked, copies, fewestCopies, tone: blocked ? "bad" : tone };
}

// The server's answer, with its parts joined up and each given a tone.
function clusterOf(data) {
  const up = new Set(data.servers.filter((server) => server.up).map(nameOf));
  const servers = data.servers.map((server) => serverOf(server, data, up)).toSorted(byName);
  const voters = servers.filter((server) => server.voter);
  const votersUp = voters.filter((voter) => voter.up).length;
  const outage = voters.length > 0 && votersUp * 2 <= voters.length;
  return {
    ...data, servers, voters, votersUp, outage,
    dcs: data.dcs.map((dc) => ({ ...dc, servers: servers.filter((server) => server.dc === dc.name) })),
    relations: data.relations.map((relation) => relationOf(relation, Boolean(data.leader) && !outage)),
  };
}

const hasLearners = ({ voters, servers }) => voters.length > 0 && voters.length < servers.length;

function listed(names) {
  const shown = names.length > NAMES_LISTED + 1 ? [...names.slice(0, NAMES_LISTED), `${names.length - NAMES_LISTED} more`] : names;
  return new Intl.ListFormat("en-GB").format(shown);
}

// A data centre stands for its servers if all of them are meant.
function listedServers(names, { dcs }) {
  return listed(dcs.flatMap((dc) => {
    const meant = dc.servers.map(nameOf).filter((name) => names.includes(name));
    return meant.length > 1 && meant.length === dc.servers.length ? [`the servers of ${dc.name}`] : meant;
  }));
}

// Messages that differ only in their server and their numbers say the same.
const gist = (text, server) => text.replaceAll(server.address, "").replaceAll(server.name, "").replaceAll(/[\d.]+/g, "");

function absences(dc) {
  const down = dc.servers.filter((server) => !server.up && server.state !== "joining");
  if (!down.length) return [];
  const reasons = groups(down, (server) => gist(server.problem, server))
    .map(([first]) => (down.length > 1 ? `${first.name}: ${first.problem}` : first.problem));
  const who = dc.reachable ? `${listed(down.map(nameOf))} ${down.length > 1 ? "are" : "is"}` : `${dc.name} is`;
  const extent = !dc.reachable && down.length > 1 ? `, with all its ${down.length} servers` : "";
  return [`${who} unreachable${extent} (${reasons.slice(0, NAMES_LISTED).join("; ")})`];
}

function missingLinks(data) {
  const cut = data.servers.filter((server) => server.unreached.length);
  const alike = groups(cut, (server) => server.unreached.join());
  if (alike.length > LINES_LISTED) return [`${listedServers(cut.map(nameOf), data)} do not reach some of the others`];
  return alike.map((group) =>
    `${listedServers(group.map(nameOf), data)} ${group.length > 1 ? "do" : "does"} not reach ${listedServers(group[0].unreached, data)}`);
}

function complaints(data) {
  const lines = data.servers.filter((server) => server.up && server.problem)
    .flatMap((server) => server.problem.split("\n").map((line) => ({ server, line })));
  return groups(lines, ({ server, line }) => gist(line, server)).map(([first, ...rest]) => {
    const others = rest.map(({ server }) => server.name).filter((name) => name !== first.server.name);
    return `${first.server.name}: ${first.line}${others.length ? ` (likewise ${listed([...new Set(others)])})` : ""}`;
  });
}

function nodeTroubles(data) {
  const nodes = data.servers.flatMap((server) => server.nodes);
  const kinds = [
    [(node) => node.state === "failed", "is out of service", "are out of service"],
    [(node) => node.possible_loss, "may have lost writes", "may have lost writes"],
    [(node) => node.state === "full", "has a full disk", "have full disks"],
    [(node) => node.state === "rebuilding", "is rebuilding", "are rebuilding"],
  ];
  return kinds.map(([applies, one, several]) => {
    const names = nodes.filter(applies).map(nameOf);
    return names.length > 0 && `${listed(names)} ${names.length > 1 ? several : one}`;
  });
}

const subjectOf = (line) => /^(\S+?)(?: is unreachable | does not reach |\/\d+ is |: )/.exec(line)?.[1];

// The server gives a line for each server and node, which the page words itself, once for each kind.
function otherWaits({ waiting_for: lines, servers }) {
  return lines.filter((line) => !servers.some((server) => server.name === subjectOf(line)));
}

function problemsOf(data) {
  if (!data.cluster_id) return data.waiting_for;
  const blocked = data.relations.filter((relation) => relation.blocked && relation.guarantee !== "serializable").map(nameOf);
  return [
    data.outage && `${data.server} reaches ${data.votersUp} of the ${data.voters.length} voters. Whatever needs a majority fails, such as transactions and changes to the catalog.`,
    blocked.length > 0 && `Writes to ${listed(blocked)} can't all meet their default policy`,
    data.dcs.toSorted((one, other) => one.reachable - other.reachable).flatMap(absences),
    nodeTroubles(data),
    complaints(data),
    missingLinks(data),
    otherWaits(data),
  ].flat().filter(Boolean);
}

function drawProblems(data) {
  const problems = problemsOf(data);
  byId("problems").hidden = !problems.length;
  byId("problems").classList.toggle("outage", data.outage);
  // A cluster that is forming has a line for each server that has yet to start.
  const folds = !data.cluster_id && problems.length > LINES_LISTED + 1;
  const item = (problem) => html("li", { "data-key": problem.split(" ", 3).join(" ") }, problem);
  show("problems",
    (folds ? problems.slice(0, LINES_LISTED) : problems).map(item),
    folds && html("li", {}, toggle("waits", `${problems.length - LINES_LISTED} more`)),
    folds && view.opened.has("waits") && problems.slice(LINES_LISTED).map(item));
}

function drawSummary(data) {
  if (!data.cluster_id) setVerdict("warn", "Starting");
  else if (data.outage) setVerdict("bad", "No majority");
  else if (problemsOf(data).length) setVerdict("warn", "Degraded");
  else setVerdict("good", "Healthy");
  const facts = [
    `seen from ${data.server}`,
    hasLearners(data) && `${data.votersUp} of ${plural(data.voters.length, "voter")} up`,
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

function presenceOf({ servers }, data) {
  const up = servers.filter((server) => server.up).length;
  if (up === servers.length) return { tone: "good", label: up > 1 ? `${up} servers up` : "reachable" };
  if (!data.cluster_id) return { tone: "idle", label: "unknown" };
  return up ? { tone: "warn", label: `${up} of ${servers.length} servers up` } : { tone: "bad", label: "unreachable" };
}

// The ring has an arc for each server, or for each node of a lone server.
function drawSite({ dc, x, y }, radius, data) {
  const parts = dc.servers.length > 1 ? dc.servers : dc.servers[0].nodes;
  const step = 360 / Math.max(parts.length, 1);
  const gap = parts.length > 1 ? Math.min(8, step / 4) : 0;
  const leads = dc.servers.some((server) => server.name === data.leader);
  const role = [dc.name === data.home && "home", leads && "leader"].filter(Boolean).join(", ");
  const arcs = parts.map((part, index) => svg("circle", {
    class: `arc ${part.tone}`, r: radius, pathLength: 360,
    "stroke-dasharray": `${step - gap} 360`, transform: `rotate(${index * step + gap / 2 - 90})`,
  }));
  return svg("g", { class: presenceOf(dc, data).tone, transform: `translate(${x} ${y})` },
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

function drawCharts({ history, server }) {
  byId("rate-title").textContent = `Requests a second at ${server}`;
  byId("latency-title").textContent = `Latency at ${server}`;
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

// Records, size and hints. A total is unknown if any of its parts is.
function drawHoldings(nodes) {
  const total = (field) => (!nodes.length || nodes.some((node) => node[field] === null) ? null : sum(nodes, (node) => node[field]));
  const hints = sum(nodes, (node) => node.hint_bytes);
  return [figure(total("records"), count), figure(total("disk_bytes"), bytes), html("td", hints ? "warn" : "soft", hints ? bytes(hints) : "none")];
}

function noteRow(key, ...content) {
  return content.flat().some(Boolean) && html("tr", { class: "note", "data-key": key }, html("td", { colspan: 5 }, content));
}

function nodeNotes(node) {
  return node.state === "unreachable" ? [] : [
    node.possible_loss && html("p", "warn", "It may have lost writes."),
    node.fragments_to_rebuild > 0 && html("p", "soft",
      `${node.fragments_rebuilt} of ${node.fragments_to_rebuild} fragments rebuilt. `,
      html("progress", { value: node.fragments_rebuilt, max: node.fragments_to_rebuild })),
    node.note && html("p", "soft", node.note),
  ];
}

function drawNode(node, label) {
  return [
    html("tr", { class: "node", "data-key": node.name, "data-node": node.name },
      html("td", {}, label), html("td", `dot ${node.tone}`, node.state), drawHoldings([node])),
    noteRow(`${node.name} notes`, nodeNotes(node)),
  ];
}

function serverNotes(server, data) {
  const offset = server.clock_offset_us;
  return [
    server.up && server.problem && html("p", "warn", server.problem),
    server.unreached.length > 0 && html("p", { class: "warn", title: server.unreached.join(", ") }, `It does not reach ${listedServers(server.unreached, data)}.`),
    server.skewed && !server.problem.includes("clock") && html("p", "warn", `Its clock is ${time(Math.abs(offset))} ${offset > 0 ? "ahead" : "behind"}.`),
  ];
}

// Where every server votes, saying so of each tells nothing.
function drawRoles(server, data) {
  const role = server.name === data.leader ? "leader" : server.voter && hasLearners(data) && "voter";
  return [
    role && html("span", `tag ${role}`, role),
    ["joining", "leaving"].includes(server.state) && html("span", "tag accent", server.state),
    server.name === data.server && html("span", { class: "tag here", title: "It serves this page" }, "here"),
  ];
}

function stateOf(server) {
  if (!server.up) return server.tone === "bad" ? "down" : "unknown";
  const [worst] = server.nodes.toSorted(byTone);
  if (!worst || (worst.tone === "good" && server.tone !== "good")) return "up";
  return server.nodes.length > 1 ? `${server.nodes.filter((node) => node.state === worst.state).length} ${worst.state}` : worst.state;
}

function serverFacts(server, data) {
  const facts = [
    server.address,
    data.cluster_id && (server.voter ? "voter" : "learner"),
    server.round_trip_us !== null && server.name !== data.server && `${time(server.round_trip_us)} from ${data.server}`,
    server.version && `version ${server.version}`,
  ];
  return [html("p", "soft", facts.filter(Boolean).join(" · ")), !server.up && server.problem && html("p", "bad", server.problem)];
}

// A node in trouble shows even while its server is closed.
function drawServer(server, data) {
  const key = `server ${server.name}`;
  const open = view.opened.has(key);
  const nodes = server.nodes.filter((node) => open || (server.up && server.nodes.length > 1 && node.tone !== "good"));
  return [
    html("tr", { "data-key": key, "data-server": server.name },
      html("td", {}, toggle(key, server.name), drawRoles(server, data)),
      html("td", `dot ${server.tone}`, stateOf(server)),
      drawHoldings(server.nodes)),
    noteRow(`${key} notes`, serverNotes(server, data), open && serverFacts(server, data), !open && server.nodes.length === 1 && nodeNotes(server.nodes[0])),
    nodes.map((node) => drawNode(node, node.name)),
  ];
}

// One row stands for the servers of a data centre that is down, or for a long tail of sound ones.
function drawServers(dc, data) {
  const servers = dc.servers.toSorted(byTone);
  const isPlain = (server) => server.tone === "good" && !server.voter && server.name !== data.server;
  const folded = dc.reachable ? servers.slice(SERVERS_LISTED).filter(isPlain) : servers;
  if (folded.length < 2) return servers.map((server) => drawServer(server, data));
  const key = `servers ${dc.name}`;
  return [
    servers.filter((server) => !folded.includes(server)).map((server) => drawServer(server, data)),
    html("tr", { "data-key": key },
      html("td", {}, toggle(key, dc.reachable ? `${folded.length} more` : `all ${folded.length}`)),
      html("td", `dot ${folded[0].tone}`, dc.reachable ? "ready" : stateOf(folded[0])),
      drawHoldings(folded.flatMap((server) => server.nodes))),
    view.opened.has(key) && folded.map((server) => drawServer(server, data)),
  ];
}

function drawDataCentre(dc, data) {
  const lone = dc.servers.length === 1 && dc.servers[0];
  const rows = lone ? lone.nodes.map((node) => drawNode(node, `${node.number}`)) : drawServers(dc, data);
  const { tone, label } = presenceOf(dc, data);
  const columns = lone ? ["Node", "State", "Records", "On disk", "Hints waiting"] : ["Server", "State", "Records", "On disk", "Hints"];
  return html("section", { class: lone ? "card" : "card several", "data-key": dc.name, "data-dc": dc.name },
    html("div", { class: "heading", ...lone && { "data-server": lone.name } },
      html("h3", {}, dc.name),
      lone && [html("code", {}, lone.name === dc.name ? lone.address : `${lone.name} ${lone.address}`), html("span", {}, drawRoles(lone, data))],
      html("span", `pill ${tone}`, label)),
    lone && serverNotes(lone, data),
    rows.length > 0 && html("table", {}, html("tr", {}, columns.map((name) => html("th", {}, name))), rows));
}

// A data centre in trouble comes first, which on a phone is what shows without scrolling far.
function drawDataCentres(data) {
  const toned = data.dcs.map((dc) => ({ ...dc, tone: dc.servers.toSorted(byTone)[0].tone }));
  show("dcs", toned.toSorted(byTone).map((dc) => drawDataCentre(dc, data)));
}

const range = (shard) => (shard.fragments > 1 ? `${shard.first}–${shard.first + shard.fragments - 1}` : `${shard.first}`);

// Each copy of each shard, for each data centre that has any.
function copiesByDataCentre({ shards }, { dcs }) {
  const all = shards.flatMap((shard) => shard.copies.map((copy) => ({ ...copy, shard })));
  return dcs
    .map((dc) => {
      const nodes = dc.servers.flatMap((server) => server.nodes).map(nameOf);
      return { dc, nodes, copies: all.filter((copy) => nodes.includes(copy.node)) };
    })
    .filter(({ copies }) => copies.length);
}

function drawStrips({ shards }, held) {
  const strip = (cell) => html("div", "strip", shards.map((shard) => fill(cell(shard), { style: `flex-grow: ${shard.fragments}` }, [])));
  const drawCopy = ({ node, refusal, shard }, { dc, nodes }) => {
    const [server, number] = node.split("/");
    const look = refusal ? { class: "bad" } : { style: `color: var(--n${nodes.indexOf(node) % NODE_COLOURS})` };
    const title = `fragments ${range(shard)} on ${node}${refusal ? `: ${refusal}` : ""}`;
    const brief = shards.length > SHARDS_NAMED ? number : `node ${number}`;
    const full = nodes.length > dc.servers.length ? node : server;
    return html("div", { ...look, title }, dc.servers.length > 1 ? full : brief);
  };
  const rows = held.map((site) => [
    html("span", {}, site.dc.name),
    strip((shard) => html("div", "shard", site.copies.filter((copy) => copy.shard === shard).map((copy) => drawCopy(copy, site)))),
  ]);
  return [rows, html("span", {}), strip((shard) => html("div", "soft", range(shard)))];
}

function drawShare(copies) {
  const refusal = copies.find((copy) => copy.refusal)?.refusal;
  const title = `fragments ${copies.map((copy) => range(copy.shard)).join(", ")}${refusal ? `: ${refusal}` : ""}`;
  return html("span", { class: `share ${refusal ? "bad" : "accent"}`, title }, `${copies[0].node} `, html("b", {}, `${sum(copies, (copy) => copy.shard.fragments)}`));
}

function drawShares(held) {
  return held.map(({ dc, nodes, copies }) => [
    html("span", {}, dc.name),
    html("div", "chips", groups(copies.toSorted((one, other) => nodes.indexOf(one.node) - nodes.indexOf(other.node)), (copy) => copy.node).map(drawShare)),
  ]);
}

// Servers' names don't fit in many narrow shards, so then each node says how many fragments it holds.
function drawFragments(relation, data) {
  const held = copiesByDataCentre(relation, data);
  const fits = relation.shards.length <= SHARDS_NAMED || held.every(({ dc }) => dc.servers.length === 1);
  return html("div", {},
    html("h4", {}, `${fits ? "Copies of" : "Each node's share of"} its ${plural(relation.fragments, "fragment")}`),
    html("div", fits ? "fragments" : "fragments shares", fits ? drawStrips(relation, held) : drawShares(held)));
}

function healingOf(relation) {
  if (relation.guarantee === "serializable") return ["Its copies follow one log."];
  const { agreed_age_us: agreed, purge_overdue_us: overdue, purge_held_by: holders } = relation;
  return [
    agreed === null ? "Its copies have not all been compared yet. " : `All copies agreed ${time(Math.max(1, Math.round(agreed / 1e6)) * 1e6)} ago. `,
    overdue !== null && html("span", "warn", `Tombstones have been due for purging for ${time(overdue)}. `),
    overdue !== null && holders.length > 0 && html("span", "warn", `Purging waits for ${listed(holders)}.`),
  ];
}

function drawDetails(relation, data) {
  const chips = relation.policies.map(({ name, met }) => html("span", { class: `pill ${met ? "good" : "bad"}`, "data-policy": name }, `${met ? "✓" : "✕"} ${name}`));
  const defaults = relation.guarantee === "serializable" ? "" : `, reads at ${relation.read}, writes at ${relation.write}`;
  return [
    html("div", "heading",
      html("code", {}, `(${relation.key.join(", ")}) → (${relation.value.join(", ")})`),
      html("span", "soft", `${relation.guarantee}${defaults}`)),
    html("div", "body",
      drawFragments(relation, data),
      html("div", "side",
        html("div", {}, html("h4", {}, `What ${data.server} can meet now`), html("div", "chips", chips)),
        html("div", {}, html("h4", {}, "Healing"), healingOf(relation)))),
  ];
}

const FIGURES = [
  { field: "records", label: "Rows", format: count, title: "Of one copy, with the tombstones that have not been purged" },
  { field: "bytes", label: "Size", format: bytes, title: "Of one copy, before compression" },
  { field: "reads", label: "Reads/s", format: count, title: "At all the servers that answer" },
  { field: "writes", label: "Writes/s", format: count, title: "At all the servers that answer" },
];

function drawRelation(relation, data) {
  const { name, tone, copies, fewestCopies } = relation;
  const key = `relation ${name}`;
  return html("tbody", { class: "relation", "data-key": key, "data-relation": name },
    html("tr", {},
      html("td", {},
        toggle(key, html("span", `dot ${tone}`), name),
        relation.blocked && html("span", "tag bad", relation.guarantee === "serializable" ? "no leader" : "writes fail"),
        relation.purge_overdue_us !== null && relation.purge_held_by.length > 0 && html("span", "tag warn wide", "purging waits")),
      html("td", "soft wide", relation.guarantee),
      html("td", `wide ${tone === "good" ? "soft" : tone}`, fewestCopies < copies ? `${fewestCopies} of ${copies}` : `${copies}`),
      FIGURES.map(({ field, format }) => fill(figure(relation[field], format), { "data-figure": field }, []))),
    view.opened.has(key) && html("tr", "note", html("td", { colspan: 3 + FIGURES.length }, drawDetails(relation, data))));
}

function drawRelationsHead() {
  const sorter = ({ field, label, title }) => html("th", { "aria-sort": view.order === field ? (field === "name" ? "ascending" : "descending") : "none" },
    html("button", { "data-order": field, title }, label));
  return html("thead", {}, html("tr", {},
    sorter({ field: "name", label: "Name", title: "Those in trouble first" }),
    html("th", "wide", "Guarantee"),
    html("th", { class: "wide", title: "The copies that answer, of the fragment that has fewest" }, "Copies"),
    FIGURES.map(sorter)));
}

function drawRelations(data) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matches = data.relations.filter((relation) => relation.name.toLowerCase().includes(wanted)).toSorted(byName);
  const byFigure = (one, other) => (other[view.order] ?? -1) - (one[view.order] ?? -1);
  const ordered = view.order === "name" ? matches.toSorted(byTone) : matches.toSorted((one, other) => other.blocked - one.blocked || byFigure(one, other));
  const all = data.relations.length;
  const short = data.relations.filter((relation) => relation.fewestCopies < relation.copies).length;
  byId("filter").hidden = all <= 5 && !byId("filter").value && document.activeElement !== byId("filter");
  show("tally",
    all > 5 && html("span", "soft", wanted ? `${matches.length} of ${all}` : `${all}`),
    short > 0 && html("span", "dot warn", `${short} with copies absent`));
  show("relations", matches.length
    ? html("table", {}, drawRelationsHead(), ordered.map((relation) => drawRelation(relation, data)))
    : html("p", "soft", wanted ? "No name matches." : "There are none yet."));
}

function drawMove(move) {
  const key = `${move.relation} ${move.first}`;
  return [
    html("tr", { "data-key": key },
      html("td", {}, move.relation), html("td", "soft wide", range(move)),
      html("td", {}, [listed(move.sources), listed(move.targets)].map((nodes) => nodes || "none").join(" → ")),
      html("td", move.waits_for ? "warn" : "soft", move.step),
      html("td", {}, move.step !== "planned" && html("progress", { max: Math.max(move.bytes, 1), value: move.step === "switching" ? Math.max(move.bytes, 1) : move.copied_bytes }))),
    move.waits_for && html("tr", { class: "note", "data-key": `${key} waits` }, html("td", { class: "warn", colspan: 5 }, move.waits_for)),
  ];
}

// Moves that are held up come first, and then those that are under way.
const rankOf = (move) => (move.waits_for ? 0 : 1 + (move.step === "planned"));

function drawLayout({ layout }) {
  byId("layout").hidden = !layout;
  if (!layout) return;
  const moves = layout.moves.toSorted((one, other) => rankOf(one) - rankOf(other));
  const left = sum(moves, (move) => Math.max(move.bytes - move.copied_bytes, 0));
  show("layout",
    html("div", "heading",
      html("h2", {}, "The layout is changing"),
      layout.paused && html("span", "pill warn", "paused"),
      moves.length > 0 && html("span", "soft", `${plural(sum(moves, (move) => move.fragments), "fragment")} to move${left ? `, about ${bytes(left)}` : ""}`)),
    layout.waiting_for.map((line) => html("p", {}, line)),
    moves.length > 0 && html("table", {},
      html("tr", {}, html("th", {}, "Relation"), html("th", "wide", "Fragments"), html("th", {}, "Nodes"), html("th", {}, "Step"), html("th", {}, "Copied")),
      moves.slice(0, MOVES_LISTED).map(drawMove)),
    moves.length > MOVES_LISTED && html("p", "soft", `and ${moves.length - MOVES_LISTED} more`));
}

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
