// The user's choice of how results look: photos or cards, and which fields the cards show.
import { info, modality } from "./about.js";
import { element, make } from "./dom.js";
import { recall, remember } from "./memory.js";
import { isLink, title } from "./wording.js";

const FIELDS_ON_A_CARD = 3;
const buttons = [...element("layouts").children];
const menu = element("field-menu");
let onChange;

/** Gives "photos" where most pictures have no text, and otherwise "cards", unless the user has chosen. */
export function layout() {
  const [pictures, texts] = ["image", "text"].map((kind) => modality(kind)?.items ?? 0);
  return pictures ? (recall("layout") ?? (texts < pictures / 2 ? "photos" : "cards")) : "cards";
}

/** Names the fields for cards: those that the user chose, or else the first that are short in these items. */
export function cardFields(items) {
  const suits = (name) => {
    const shown = items.filter((item) => item.fields[name] !== undefined);
    const isPlain = (item, value = item.fields[name]) =>
      value.length <= 40 && !isLink(value) && ![title(item), item.id, ...item.labels].includes(value) &&
      !item.labels.includes(`${name}=${value}`);
    return shown.length > 0 && shown.filter((item) => isPlain(item)).length > shown.length / 2;
  };
  const isPrice = (name) => /price/i.test(name);
  const usual = info.fields.filter(suits).sort((a, b) => isPrice(b) - isPrice(a));
  return recall("fields") ?? usual.slice(0, FIELDS_ON_A_CARD);
}

export function showLayoutChoices(fields) {
  element("layouts").hidden = !modality("image")?.items;
  for (const each of buttons) each.ariaPressed = String(each.value === layout());
  menu.hidden = layout() !== "cards" || !info.fields.length;
  if (menu.open) return;
  const box = (name) => make("input", { type: "checkbox", value: name, checked: fields.includes(name) });
  element("field-choices").replaceChildren(...info.fields.map((name) => make("label", {}, box(name), name)));
}

export function listenToLayout(listener) {
  onChange = listener;
  for (const each of buttons) each.addEventListener("click", () => choose("layout", each.value));
  menu.addEventListener("change", () => choose("fields", [...menu.querySelectorAll(":checked")].map((box) => box.value)));
  addEventListener("click", ({ target }) => menu.contains(target) || (menu.open = false));
  menu.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    menu.open = false;
    menu.firstElementChild.focus();
  });
}

function choose(name, value) {
  remember(name, value);
  onChange();
}
