// The charts of recent traffic.

const CHART_SECONDS = 180;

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
