// The view of one whole item: a larger picture, every field, and its link or path.
import { info } from "./about.js";
import { call } from "./api.js";
import { button, element, make, say } from "./dom.js";
import { choosePeriod, hasLabel, toggleLabel } from "./filters.js";
import { searchLike, submit } from "./form.js";
import { picture } from "./pictures.js";
import { showMore, shownItems } from "./results.js";
import { changeItem, currentQuery } from "./visits.js";
import { dateName, isLink, labelName, shortened, title } from "./wording.js";

const FOUND_BY = { words: "its words", codes: "its likeness", both: "its words and its likeness" };
const SMALL_PIXELS = 128; // An icon or a tiny photo would be a blur if it filled the view.
const dialog = element("viewer");
let openId;

/** Opens the view of the item with this id, or closes the view if there is no id. */
export async function showItem(id) {
  const before = openId;
  openId = id;
  if (!id) return before && close(before);
  const item =
    shownItems().find((each) => each.id === id) ?? (await call("item", { id }).catch((error) => error));
  if (openId !== id) return;
  const missing = { id, text: `This item cannot be shown\n${item.message}`, labels: [], fields: {} };
  render(item instanceof Error ? missing : item);
  element("alike").hidden = item instanceof Error;
  if (!dialog.open) dialog.showModal();
  showSteps();
}

/** Offers the neighbours of the open item, once the results that it is in have come. */
export function showSteps() {
  const [items, place] = [shownItems(), position()];
  const hasNext = place >= 0 && (place + 1 < items.length || !element("more").hidden);
  for (const [id, isOffered] of [
    ["previous", place > 0],
    ["next", hasNext],
  ]) {
    if (!isOffered && document.activeElement === element(id)) element("item-title").focus();
    element(id).hidden = !isOffered;
  }
}

export function listenToViewer() {
  let isLeaving = false;
  const leave = () => {
    if (!isLeaving && openId) changeItem(undefined);
    isLeaving = dialog.open; // Going back takes a moment, and must not be asked for twice.
  };
  dialog.addEventListener("close", () => (isLeaving = false));
  dialog.addEventListener("cancel", (event) => {
    event.preventDefault();
    leave();
  });
  dialog.addEventListener("click", ({ target }) => target === dialog && leave()); // the backdrop
  element("close").addEventListener("click", leave);
  element("previous").addEventListener("click", () => step(-1));
  element("next").addEventListener("click", () => step(1));
  dialog.addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by && !(event.altKey || event.ctrlKey || event.metaKey || event.shiftKey)) step(by);
  });
}

const position = () => shownItems().findIndex((item) => item.id === openId);

async function step(by) {
  const place = position();
  if (place < 0) return;
  if (place + by >= shownItems().length) await showMore();
  const item = shownItems()[place + by];
  if (item && openId) changeItem(item.id);
}

function close(id) {
  dialog.close();
  const results = [...element("results").querySelectorAll(".result")];
  results
    .find((node) => node.dataset.id === id)
    ?.querySelector("a")
    .focus();
}

function render(item) {
  // The thumbnail is at hand at once, and the larger picture covers it when it has come.
  const pictures = item.has_thumbnail
    ? [picture(item), item.path && picture(item, "picture")].filter(Boolean)
    : [];
  element("item-picture").replaceChildren(...pictures);
  dialog.classList.toggle("wordy", !item.has_thumbnail);
  dialog.classList.toggle("small", !item.shape ? !item.path : Math.max(...item.shape) < SMALL_PIXELS);
  const heading = shortened(title(item), 160);
  element("item-title").textContent = heading;
  say(
    element("item-text"),
    item.text.split("\n")[0] === heading ? item.text.slice(heading.length).trim() : item.text,
  );
  element("alike").onclick = () => searchLike(item);
  element("item-labels").replaceChildren(...item.labels.map(labelChip));
  const facts = [
    ...Object.entries(item.fields).map(([name, value]) => [name, fieldValue(name, value)]),
    ["Path", item.path && linked(item.path)],
    ["Id", !Object.values(item.fields).includes(item.id) && linked(item.id)],
    ["Score", item.score?.toFixed(3)],
    ["Found by", currentQuery().text && FOUND_BY[item.found_by]],
  ];
  const row = ([name, value]) =>
    make("div", {}, make("dt", { dir: "auto" }, name), make("dd", { dir: "auto" }, value));
  element("item-fields").replaceChildren(...facts.filter(([, value]) => value).map(row));
  if (!dialog.contains(document.activeElement)) element("item-title").focus();
}

function labelChip(label) {
  const onclick = () => submit((query) => (hasLabel(query, label) ? {} : toggleLabel(query, label)));
  return button(
    "chip",
    { title: `Show only ${label}`, onclick },
    make("span", { dir: "auto" }, labelName(label)),
  );
}

function fieldValue(name, value) {
  const month = name === info.date_field && value.match(/^\d{4}-\d\d/)?.[0];
  if (!month) return linked(value);
  const onclick = () => submit((query) => choosePeriod(query, month));
  const text = [dateName(value), value.match(/[T ](\d\d:\d\d)/)?.[1]].filter(Boolean).join(", ");
  return button("chip", { title: `Show only ${dateName(month)}`, onclick }, make("span", {}, text));
}

const linked = (text) =>
  isLink(text) ? make("a", { href: text.trim(), target: "_blank", rel: "noopener noreferrer" }, text) : text;
