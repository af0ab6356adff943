// The server's answer, with its parts joined up and each given a tone.

const NOTABLE_OFFSET_US = 100e3;
const TONES = { ready: "good", disabled: "idle", rebuilding: "warn", full: "warn" };
const WORST_FIRST = ["bad", "warn", "idle", "good"];

const toneOf = (node) => TONES[node.state] || "bad";
const byTone = (one, other) => WORST_FIRST.indexOf(one.tone) - WORST_FIRST.indexOf(other.tone);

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
