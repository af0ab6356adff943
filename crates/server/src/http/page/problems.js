// The verdict, the list of problems and the summary.

const LINES_LISTED = 5;

function setVerdict(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  document.title = `${text} · Quorate`;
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
