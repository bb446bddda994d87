// Builds and updates elements. A string always becomes a text node or an attribute's value, never markup.

const nodes = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value !== undefined) element.setAttribute(name, value);
  }
  for (const child of nodes(children)) element.append(child);
  return element;
}

/** Makes an element. Children may be nested in arrays; false, null, undefined and "" are left out. */
export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Updates parent's content to match children. Existing nodes are reused, which preserves the focus,
 * the selection and the scroll position. onclick is the only event handler that is updated.
 */
export function patch(parent, ...children) {
  reconcile(parent, h("div", {}, children));
}

// A node is identified by its data-key, or else by its position among the siblings with the same tag and class.
function byIdentity(parent) {
  const known = new Map();
  const counts = new Map();
  for (const node of parent.childNodes) {
    const kind = JSON.stringify([node.nodeName, node.getAttribute?.("class"), node.dataset?.key]);
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    known.set(kind + counts.get(kind), node);
  }
  return known;
}

function reconcile(parent, model) {
  const old = byIdentity(parent);
  const wanted = byIdentity(model);
  for (const [identity, node] of old) {
    if (!wanted.has(identity)) node.remove();
  }
  let place = parent.firstChild;
  for (const [identity, fresh] of wanted) {
    const node = old.get(identity) ?? fresh;
    if (node !== fresh) update(node, fresh);
    if (node === place) place = place.nextSibling;
    else parent.insertBefore(node, place);
  }
}

function update(node, model) {
  if (node instanceof Text) {
    if (node.data !== model.data && !holdsSelection(node)) node.data = model.data;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  node.onclick = model.onclick;
  reconcile(node, model);
}

// Reading the selection forces the browser to lay out the page, so the selection is read only when it changes.
let selected = [];
document.addEventListener("selectionchange", () => {
  const selection = getSelection();
  selected = selection.isCollapsed ? [] : [selection.anchorNode, selection.focusNode];
});

const holdsSelection = (node) => selected.includes(node);
