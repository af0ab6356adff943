// The moves that are planned or under way.

const MOVES_LISTED = 8;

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
