// The table of relations, and where their fragments are.

const SHARDS_NAMED = 6;
const NODE_COLOURS = 6;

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
