// The map of data centres and their links.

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
