// Making elements, and changing the page in place. Text only ever becomes text nodes and attribute
// values, so no name can turn into markup.

// What the reader has chosen. Each drawing follows from this and the latest answer.
const view = { opened: new Set(), order: "name" };

const byId = (id) => document.getElementById(id);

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
