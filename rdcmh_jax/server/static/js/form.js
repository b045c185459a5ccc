// The search box, the example beside the words, and the filters in use. What they show is what is searched.
import { info, modality } from "./about.js";
import { call } from "./api.js";
import { button, element, icon, isNarrow, make, replaceKeepingFocus, say } from "./dom.js";
import { alternatives, period, withoutFilter, withTyped } from "./filters.js";
import { filePicture, picture } from "./pictures.js";
import { currentQuery, go } from "./visits.js";
import { dateName, labelName, shortened } from "./wording.js";

const [words, avoid, condition, example] = ["words", "avoid", "condition", "example"].map(element);
const NO_EXAMPLE = {
  id: undefined,
  picture: undefined,
  file: undefined,
  source: undefined,
  target: undefined,
};
let submissions = 0;

const takesWords = () => Boolean(modality("text"));
const hasExample = (query) => Boolean(query.picture || (query.id && takesWords()));

/** Searches for all that the form shows, after `change(query)` has given any parts to replace. */
export async function submit(change = () => ({})) {
  const [submission, before] = [++submissions, currentQuery()];
  const { typedWords, typedFilters } = readBoxes();
  let query = {
    ...before,
    ...fromWords(before, typedWords),
    not: avoid.value.trim(),
    view: undefined,
    item: undefined,
  };
  for (const typed of typedFilters) query = { ...query, ...withTyped(query, typed) };
  query = { ...query, ...change(query) };
  // A condition that cannot be applied stays in its box, to be mended, and the results stay too.
  const added = typedFilters.filter((typed) => query.where.includes(typed));
  const refusal = added.length
    ? await call("items", { where: added, limit: 1 }).catch((error) => error)
    : undefined;
  if (submission !== submissions) return;
  if (refusal instanceof Error && !refusal.mayPass) return showProblem(refusal.message);
  go(query);
}

export const searchWithPicture = (file) =>
  submit((query) => {
    // Words that were typed to go with a picture stay. Those of an earlier search by words do not.
    const before = currentQuery();
    const text = info.joint && (before.picture || query.text !== before.text) ? query.text : undefined;
    return { ...NO_EXAMPLE, text, picture: file.name || "picture", file, target: pictureTarget() };
  });

export function searchLike(item) {
  const name = (item.has_thumbnail && pictureTarget()) || undefined;
  submit(() => ({ ...NO_EXAMPLE, text: undefined, id: item.id, source: name, target: name }));
}

export function showQuery(query) {
  submissions++;
  words.value = (takesWords() ? query.text : query.id) ?? "";
  avoid.value = query.not ?? "";
  condition.value = "";
  showProblem();
  showExample(query);
  const chips = ["label", "where"].flatMap((key) => query[key].map((filter) => chip(key, filter)));
  replaceKeepingFocus(
    element("chosen"),
    chips,
    matchMedia("(pointer: coarse)").matches ? element("search") : condition,
  );
}

/** Fits the boxes to what the index can do. */
export function describeForm() {
  words.maxLength = avoid.maxLength = info.limits.query_characters;
  element("avoiding").hidden = !takesWords();
  element("choose").hidden = !modality("image");
  const price = info.fields.find((name) => /price/i.test(name));
  const sample = price ? `${price}<50` : info.date_field ? `${info.date_field}>=2024-06` : "field=value";
  condition.placeholder = info.fields.length ? `a label, or ${sample}` : "a label";
  showExample(currentQuery());
}

export function listenToForm() {
  element("form").addEventListener("submit", () => submit());
  element("target").addEventListener("change", ({ target }) => submit(() => ({ target: target.value })));
  condition.addEventListener("input", () => showProblem());
  words.addEventListener("search", () => words.value || !currentQuery().text || submit()); // the box's own ×
  const dropExample = () => {
    words.focus();
    submit(() => NO_EXAMPLE);
  };
  example.addEventListener("click", dropExample);
  words.addEventListener("keydown", ({ key, repeat }) => {
    if (key === "Backspace" && !repeat && !words.value && !example.hidden) dropExample();
  });
}

const pictureTarget = () => (modality("image")?.items ? modality("image").name : undefined);

/** Reads the typed words and filters. A condition on a real field counts as a filter in the search box too. */
function readBoxes() {
  const fields = info.fields.map((name) => name.toLowerCase());
  const isCondition = (word) =>
    takesWords() && fields.includes(word.match(/^(.+?)(<|>|!?=)./)?.[1].toLowerCase());
  const all = words.value.trim().split(" ");
  return {
    typedWords: all.filter((word) => !isCondition(word)).join(" "),
    typedFilters: [...all.filter(isCondition), condition.value.trim()].filter(Boolean),
  };
}

function fromWords(before, typed) {
  if (!takesWords()) return typed === (before.id ?? "") ? {} : { ...NO_EXAMPLE, id: typed };
  const keepsExample = hasExample(before) && (before.id || before.file) && (!typed || info.joint);
  const isSame = !hasExample(before) && typed === before.text;
  return { ...(keepsExample || isSame ? {} : NO_EXAMPLE), text: typed };
}

/** Says below the filters why nothing was searched, or with no text takes that away. */
export function showProblem(text) {
  say(element("problem"), text);
  condition.ariaInvalid = String(Boolean(text && condition.value));
  if (text) scrollTo(0, 0);
}

function showExample(query) {
  example.hidden = !hasExample(query);
  const prompt = isNarrow() ? "Describe it" : "Describe what you are looking for";
  words.placeholder = !takesWords() ? "An item's id" : hasExample(query) && info.joint ? "Add words" : prompt;
  if (example.hidden) return;
  const name = make("span", {}, shortened(query.picture ?? query.id, 24));
  const image = query.file
    ? filePicture(query.file)
    : query.id && modality("image") && picture({ id: query.id });
  if (image) image.addEventListener("error", () => image.replaceWith(name));
  example.replaceChildren(image || name, icon("close"));
}

function chip(key, filter) {
  const date = key === "where" && period(filter);
  const text =
    key === "label" ? alternatives(filter).map(labelName).join(" or ") : date ? dateName(date) : filter;
  const onclick = () => submit((query) => withoutFilter(query, key, filter));
  return button(
    "chip.on",
    { ariaLabel: `Remove the filter ${text}`, onclick },
    make("span", {}, text),
    icon("close"),
  );
}
