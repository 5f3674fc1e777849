// Building elements. Text only ever goes in as text.

export const $ = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const icon = (name) => svg("svg", { class: "icon", "aria-hidden": true }, svg("use", { href: `#${name}` }));

export const badge = (outcome, text = outcome) => html("span", { class: "badge", "data-outcome": outcome }, icon(outcome), text);

/** Put text in an element, which is hidden while there is none. */
export function say(id, text) {
  $(id).textContent = text || "";
  $(id).hidden = !text;
}

/** Put text in an element whose style makes the type smaller as `--length` grows, so that none is cut off. */
export function fitted(id, text) {
  $(id).textContent = text;
  $(id).style.setProperty("--length", text.length || 1);
}

export const spoken = (name) => name.replaceAll("_", " ");

let fading;
export function toast(text) {
  say("toast", text);
  clearTimeout(fading);
  fading = setTimeout(() => say("toast", ""), 6000);
}
