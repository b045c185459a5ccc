// Starts the page, and joins its parts: each visit to an address shows the form, facets, results and item.
import { checkForChange, info, readInfo, watchIndex } from "./about.js";
import { element, followed } from "./dom.js";
import { listenToFacets, showFacets } from "./facets.js";
import { describeForm, listenToForm, showQuery } from "./form.js";
import { listenToKeys } from "./keys.js";
import { listenToMenu } from "./layout.js";
import { listenToResults, place, redraw, showMessage, showResults } from "./results.js";
import { signOut, token } from "./token.js";
import { listenForPictures } from "./uploads.js";
import { listenToViewer, showItem, showSteps } from "./viewer.js";
import { currentQuery, followVisits, go } from "./visits.js";
import { counted } from "./wording.js";

function describeIndex() {
  element("about").textContent = `${counted(info.items, "item")} · ${info.bits} bits · ${info.method}`;
  element("forget").hidden = !token();
  describeForm();
}

async function visit(query, reached) {
  const subject = query.view ?? query.text ?? query.picture ?? query.id;
  document.title = subject ? `${subject} · rdcmh search` : "rdcmh search";
  showQuery(query);
  showItem(query.item);
  showFacets(query, info.revision);
  checkForChange();
  await showResults(query, reached);
  showSteps();
}

/** Shows the changed index at the same place, and leaves alone what is being typed. */
async function renew() {
  describeIndex();
  showFacets(currentQuery(), info.revision);
  await showResults(currentQuery(), place() ?? history.state?.place);
  showItem(currentQuery().item);
}

/** Drops the second click of a double click, which would undo the first or hit whatever has moved under it. */
function ignoreSecondClick(event) {
  const isControl = event.target.closest("button, a") || event.target.matches("dialog");
  if (event.detail < 2 || !isControl || event.target.closest(".repeats")) return;
  event.preventDefault();
  event.stopPropagation();
}

async function start() {
  try {
    await readInfo();
  } catch (error) {
    return showMessage("The index cannot be opened", error.message, ["Try again", start], true);
  }
  describeIndex();
  for (const listen of [
    listenToForm,
    listenToFacets,
    listenToResults,
    listenToViewer,
    listenForPictures,
    listenToKeys,
  ])
    listen();
  listenToMenu(redraw);
  element("home").addEventListener(
    "click",
    followed(() => go({})),
  );
  element("duplicates").addEventListener(
    "click",
    followed(() => go(currentQuery().view ? {} : { view: "duplicates" })),
  );
  element("forget").addEventListener("click", signOut);
  watchIndex(renew);
  const typedEarly = element("words").value;
  followVisits(visit, place);
  element("words").value ||= typedEarly;
  if (matchMedia("(pointer: fine)").matches) element("words").focus({ preventScroll: true });
}

addEventListener("submit", (event) => event.preventDefault());
addEventListener("click", ignoreSecondClick, { capture: true });
start();
