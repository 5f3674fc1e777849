// The one reader of barcode scans, for every screen.
//
// A scanner is a keyboard that types quickly, wherever the focus is, and ends with Enter, Tab, both or nothing.
// Keys are gathered into bursts by the times at which they were pressed. A scan then either fills one text box,
// alone, or is dropped whole with a word to the operator. Its ending never presses a button or moves the focus.
import { t, toast } from "./dom.js";

const KEY_MS = 50, LENGTH_MIN = 4; // a scan has at least this many keys, most of them at most this far apart
const PAUSE_MS = 400; // a longer pause ends a burst
const STALL_MS = 2000; // but the rest of a dropped scan is awaited for this long
const AGAIN_MS = 1000; // the same text again within this time is a double read
const WAKING_MS = 100; // a key this soon after the page began to listen may be the middle of a scan

/** How scans are used. A screen replaces whichever of these it needs to. */
export const scans = {
  /** The box for keys that arrive while none has the focus. A scan there replaces the text. */
  box: () => null,
  /** Why there is no such box. */
  whyNot: () => t("Units are scanned on the Test screen."),
  /** A scan now fills `box`. It may yet be told again, with its ending. Returns why it is unusable, if it is. */
  taken: (box, ended) => void (ended && toast(t("The scan went into the box. Nothing has been sent."))),
  dropped: (why) => toast(t("That scan was not used. {why}", { why })),
};

let burst = null, previous = { text: "", at: -Infinity }, awake = performance.now(), timer;

const isBox = (element) => element.matches("input:read-write") && element.offsetParent !== null;

function destination() {
  if (isBox(document.activeElement)) return document.activeElement;
  const box = scans.box();
  if (!box || !isBox(box)) return null;
  box.focus();
  box.select();
  return box;
}

function begin(time) {
  const box = destination(), before = box?.value;
  const joins = Boolean(before) && box.type !== "search" && box.selectionEnd - box.selectionStart < before.length;
  const why = !box ? scans.whyNot() : time - awake < WAKING_MS ? t("The screen was not ready. Scan it again.") : "";
  return { box, before, joins, why, text: "", times: [] };
}

function isScan({ times, held }) {
  const quick = times.filter((time, n) => n && time - times[n - 1] <= KEY_MS).length;
  return !held && times.length >= LENGTH_MIN && 2 * quick >= times.length;
}

function fill(box, text) {
  box.value = text;
  box.dispatchEvent(new Event("input", { bubbles: true }));
}

function use({ box, text, joins }, ended) {
  if (["number", "date"].includes(box.type)) return scans.whyNot();
  if (joins) return t("The box already held other text.");
  if (box.type === "search") fill(box, text);
  return scans.taken(box, ended);
}

/** Use the burst so far, or drop it. Returns false if it is a person's typing, which is left alone. */
function settle(ended) {
  clearTimeout(timer);
  if (burst.told) return true;
  if (!burst.why && !isScan(burst)) return false;
  const { box, before, text, times } = burst;
  const again = text === previous.text && times[0] - previous.at < AGAIN_MS;
  if (!again) burst.why ||= use(burst, ended);
  if (box && (again || burst.why)) fill(box, before);
  burst.told = Boolean(burst.why);
  if (burst.why && !again) scans.dropped(burst.why, box);
  return true;
}

function onCharacter(event) {
  const time = event.timeStamp;
  const pause = burst && time - burst.times.at(-1);
  if (pause > PAUSE_MS) {
    settle(false);
    if (!burst.why || pause > STALL_MS) burst = null;
  }
  if (!burst && event.key === " " && !isBox(document.activeElement)) return; // it scrolls, or presses a button
  burst ??= begin(time);
  if (burst.box && (burst.box !== document.activeElement || !isBox(burst.box))) burst.why ||= t("The screen changed during it.");
  burst.text += event.key;
  burst.times.push(time);
  burst.held ||= event.repeat;
  if (burst.why) event.preventDefault();
  clearTimeout(timer);
  timer = setTimeout(() => settle(false), PAUSE_MS);
}

function onEnding(event) {
  const time = event.timeStamp;
  const second = time - previous.at < PAUSE_MS / 2; // as of CR LF
  if (!burst) return void (second && event.preventDefault());
  const prompt = time - burst.times.at(-1) <= PAUSE_MS;
  if (burst.box && !isBox(burst.box)) burst.why ||= t("The screen changed during it.");
  const wasScan = settle(prompt);
  if ((wasScan && prompt) || (burst.why && time - burst.times.at(-1) <= STALL_MS)) {
    event.preventDefault();
    previous = { text: burst.text, at: time };
  }
  burst = null;
}

/** A person has pressed an editing key or touched the screen. What came before is over, unless a scan is in mid-flow. */
function onOther({ timeStamp }) {
  if (burst && (!settle(false) || timeStamp - burst.times.at(-1) > KEY_MS)) burst = null;
}

addEventListener("keydown", (event) => {
  const { key, target } = event;
  const command = event.metaKey || event.ctrlKey !== event.altKey; // Ctrl with Alt is AltGr
  // A password that is only checked can do no harm, and a password manager types like a scanner.
  if (!key || event.isComposing || target.matches("[type=password]:not([autocomplete=new-password])")) return;
  if (key === "Enter" || key === "Tab" || (event.ctrlKey && (key === "j" || key === "m"))) onEnding(event);
  else if (key.length === 1 && !command) onCharacter(event);
  else if (!["Shift", "Control", "Alt", "AltGraph", "CapsLock"].includes(key)) onOther(event);
}, true);
addEventListener("pointerdown", onOther, true);
addEventListener("focus", (event) => (awake = event.timeStamp));
