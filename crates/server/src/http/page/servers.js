// The table of data centres, servers and nodes.

const SERVERS_LISTED = 12;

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
