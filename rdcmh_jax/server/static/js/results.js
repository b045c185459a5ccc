// Shows a query's results, brings more as the user scrolls, and says what went wrong.
import { info, modality } from "./about.js";
import { card, group, photo } from "./cards.js";
import { element, isNarrow, replaceKeepingFocus, say } from "./dom.js";
import { cardFields, layout, showMenu } from "./layout.js";
import { isSearch, listingFor } from "./listing.js";
import { reloadFailedPictures } from "./pictures.js";
import { resultsKey } from "./visits.js";
import { counted, number, shortened } from "./wording.js";

const [results, more, message, status] = ["results", "more", "message", "status"].map(element);
const nearEnd = new IntersectionObserver((changes) => changes.at(-1).isIntersecting && showMore(), {
  rootMargin: "900px",
});
let wanted; // the listing that was last asked for
let shown; // the listing on the screen, if any
let draw; // makes the element for one of its entries

export const shownItems = () => shown?.items ?? [];

/** Tells how far the user has scrolled, or nothing while other results are on their way. */
export const place = () =>
  shown && shown === wanted ? { count: results.children.length, top: scrollY } : undefined;

/** Shows the query's results, at a `place` that the user had reached in them. */
export async function showResults(query, { count = 1, top = 0 } = {}) {
  const listing = (wanted = listingFor(query));
  element("duplicates").hidden = isSearch(query) || !modality("image")?.items;
  element("duplicates").ariaCurrent = query.view === "duplicates" ? "page" : null;
  if (listing === shown) return setBusy(false);
  if (query.picture && !query.file) return showLostPicture(query);
  const isRenewal = shown && resultsKey(shown.query) === resultsKey(query);
  if (!isRenewal) setBusy(true);
  const error = await listing.fill(count).catch((failure) => failure);
  if (listing !== wanted) return;
  if (error && !listing.entries.length) {
    if (isRenewal && error.mayPass) return void (wanted = shown);
    const retry = error.mayPass && ["Try again", () => showResults(query, { count, top })];
    return showMessage("The search failed", error.message, retry, true);
  }
  if (!listing.entries.length) return showMessage(...whyEmpty(listing));
  const keptTop = isRenewal ? scrollY : top;
  shown = listing;
  redraw();
  setBusy(false);
  scrollTo(0, keptTop);
  if (!isRenewal && results.contains(document.activeElement)) firstInView()?.focus({ preventScroll: true });
}

export function redraw() {
  if (!shown) return;
  const { query, answer } = shown;
  const filtered = info.fields.filter((name) =>
    query.where.some((each) => each.split(/[<>=!]/)[0].trim() === name),
  );
  const usual = cardFields(shown.items);
  const fields = [...new Set([...usual, ...filtered])];
  results.className = answer.groups ? "groups" : layout();
  draw = { groups: group, photos: photo, cards: (item) => card(item, fields) }[results.className];
  replaceKeepingFocus(
    results,
    shown.entries.map((entry) => draw(entry)),
    element("words"),
  );
  message.hidden = true;
  say(element("note"), query.not && answer.items ? "Words to avoid apply only to a search." : answer.note);
  if (answer.groups) element("view").hidden = true;
  else showMenu(answer.target, usual);
  showEnd();
}

export async function showMore() {
  const listing = shown;
  if (!listing || listing !== wanted) return;
  const error = await listing.fill(results.children.length + 1).catch((failure) => failure);
  if (listing !== shown) return;
  const added = listing.entries.slice(results.children.length).map((entry) => draw(entry));
  results.append(...added);
  if (document.activeElement === more) added[0]?.querySelector("a").focus();
  if (!error) reloadFailedPictures();
  showEnd(error);
}

/** Replaces the results by a message. `action` is a button's text and what it does. */
export function showMessage(heading, text, action, isError = false) {
  const [title, body, button] = message.children;
  [title.textContent, body.textContent, message.className] = [heading, text, isError ? "error" : ""];
  say(button, action ? action[0] : "");
  button.onclick = action ? action[1] : null;
  message.hidden = false;
  shown = undefined;
  replaceKeepingFocus(results, [], element("words"));
  for (const id of ["note", "end", "view"]) element(id).hidden = true;
  setBusy(false);
}

export function listenToResults() {
  more.addEventListener("click", showMore);
  addEventListener("online", () => {
    reloadFailedPictures();
    if (more.classList.contains("retry")) showMore();
  });
}

function firstInView() {
  const top = document.querySelector("header").offsetHeight;
  return [...results.querySelectorAll(".open")].find((link) => link.getBoundingClientRect().top >= top);
}

function setBusy(isBusy) {
  results.ariaBusy = String(isBusy);
  const waiting = wanted?.query.view === "duplicates" ? "Comparing the pictures…" : "Searching…";
  status.textContent = isBusy ? waiting : shown ? summary(shown) : "";
  if (isBusy) message.hidden = true;
}

function showEnd(error) {
  const isCut = shown.answer.hits && shown.entries.length >= info.limits.depth;
  const limit = `These are the best ${number(info.limits.depth)}. Add words or a filter to see others.`;
  element("end").hidden = false;
  element("end").firstElementChild.textContent = error?.message ?? (isCut ? limit : "");
  Object.assign(more, {
    hidden: shown.done,
    textContent: error ? "Try again" : "Show more",
    className: error ? "retry" : "",
  });
  nearEnd.unobserve(more); // Observing anew reports at once whether the end is still near.
  if (!shown.done && !error) nearEnd.observe(more);
}

function summary({ query, answer }) {
  if (answer.groups) return `${counted(answer.total, "group")} of duplicates`;
  if (answer.items) {
    const ways = [modality("text") && "Type words", modality("image") && "drop in a picture"]
      .filter(Boolean)
      .join(" or ");
    const hint = ways
      ? `${ways[0].toUpperCase()}${ways.slice(1)} to search.`
      : "Open one to find more like it.";
    const needsHint = !query.label.length && !query.where.length && !isNarrow();
    return `${counted(answer.total, "item")}${needsHint ? `. ${hint}` : ""}`;
  }
  const example = query.file ? "your picture" : query.id && `item ${shortened(query.id, 40)}`;
  const subject = [example, query.text && `“${shortened(query.text, 80)}”`].filter(Boolean).join(" with ");
  return `Best matches for ${subject}${query.not ? `, avoiding “${shortened(query.not, 40)}”` : ""}`;
}

function whyEmpty({ query, answer }) {
  if (!info.items) return ["The index is empty", "Add items with rdcmh index --add."];
  if (answer.groups) return ["No duplicates", answer.note || "No photo is in the index twice."];
  return [
    "No results",
    answer.note || (isSearch(query) ? "Try other words." : "No item passes the filters."),
  ];
}

function showLostPicture(query) {
  const text = `It was a search with “${shortened(query.picture, 80)}”, and an address cannot carry a picture.`;
  showMessage("This address lacks its picture", text, ["Choose the picture", () => element("file").click()]);
}
