// Building elements. Text only ever goes in as text.

// A page that is not in English carries its scripts' translations.
const catalogue = JSON.parse(document.getElementById("catalogue")?.textContent ?? "{}");
const [texts, words] = [catalogue.texts, catalogue.words].map((each) => new Map(Object.entries(each ?? {})));
export const language = document.documentElement.lang;

/** Text in the page's language. The template must be a literal in double quotes, as the catalogue is extracted. */
export const t = (template, fields = {}) => (texts.get(template) ?? template).replace(/\{(\w+)\}/g, (_, name) => fields[name]);

/** A name that code compares, such as an outcome, as a word of the page's language. */
export const word = (name) => words.get(name) ?? name;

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

export const badge = (outcome, text = word(outcome.replace("_", " "))) => html("span", { class: "badge", "data-outcome": outcome }, icon(outcome), text);

/** Put text in an element, which is hidden while there is none. */
export function say(id, text) {
  $(id).textContent = text || "";
  $(id).hidden = !text;
}

/** Put text in an element whose style makes the type smaller as `--length` grows, so that none is cut off. */
export function fitted(id, text) {
  $(id).textContent = text;
  $(id).style.setProperty("--length", text.length + (text.match(/[\u3000-\u9fff]/g)?.length ?? 0) || 1);
}

export const spoken = (name) => name.replaceAll("_", " ");

let fading;
export function toast(text) {
  say("toast", text);
  clearTimeout(fading);
  fading = setTimeout(() => say("toast", ""), 6000);
}
