// Lists the dates and labels of the items that pass the filters, each with its count, to be clicked.
import { call } from "./api.js";
import { button, element, make, replaceKeepingFocus } from "./dom.js";
import {
  alternatives,
  choosePeriod,
  hasLabel,
  inGroup,
  knownLabels,
  period,
  toggleLabel,
} from "./filters.js";
import { submit } from "./form.js";
import { dateName, labelGroup, labelName, number } from "./wording.js";

const SHOWN = 8;
const panel = element("facets");
const expanded = new Set();
let latest;

export async function showFacets(query, revision) {
  const key = JSON.stringify([revision, query.label, query.where]);
  if (latest === key) return;
  latest = key;
  try {
    const counts = await fetchCounts(query);
    if (latest === key) render(query, counts);
  } catch {
    if (latest === key) latest = undefined; // The results say what is wrong, and the next visit tries again.
  }
}

export function listenToFacets() {
  const toggle = element("show-facets");
  toggle.addEventListener("click", () => (toggle.ariaExpanded = String(panel.classList.toggle("unfolded"))));
}

/** Counts each group without its own filter, so that the other choices in it stay on offer. */
async function fetchCounts({ label, where }) {
  const groups = [...new Set(label.flatMap(alternatives).map(labelGroup).filter(Boolean))];
  const [all, anyDate, ...byGroup] = await Promise.all([
    call("counts", { label, where }),
    where.some(period) && call("counts", { label, where: where.filter((each) => !period(each)) }),
    ...groups.map((group) => call("counts", { label: label.filter((each) => !inGroup(each, group)), where })),
  ]);
  const sources = new Map(groups.map((group, place) => [group, byGroup[place]]));
  const labels = [all, ...byGroup].flatMap((counts) =>
    listed(counts.labels).filter(({ name }) => (sources.get(labelGroup(name)) ?? all) === counts),
  );
  for (const { name } of labels) knownLabels.add(name);
  return { labels: labels.sort((a, b) => b.count - a.count), months: listed((anyDate || all).months) };
}

const listed = (counts) => Object.entries(counts).map(([name, count]) => ({ name, count }));

function render(query, counts) {
  const groups = new Map();
  for (const label of counts.labels) {
    const group = labelGroup(label.name);
    groups.set(group, [...(groups.get(group) ?? []), label]);
  }
  const redraw = () => render(query, counts);
  const sections = [...groups.keys()]
    .sort()
    .map((group) => labelSection(query, group, groups.get(group), redraw));
  if (counts.months.length) sections.unshift(dateSection(query, counts.months));
  replaceKeepingFocus(panel, sections, element("words"));
  // Once there, the panel stays, so that the results do not jump when a filter leaves nothing to count.
  if (sections.length) panel.hidden = element("show-facets").hidden = false;
  const names = new Set(counts.labels.map(({ name }) => labelName(name)));
  element("suggestions").replaceChildren(...[...names].map((name) => new Option(name)));
}

function choice(name, text, count, isOn, change) {
  const properties = { name, title: text, ariaPressed: String(isOn), onclick: () => submit(change) };
  return button("facet", properties, make("span", { dir: "auto" }, text), make("small", {}, number(count)));
}

function labelSection(query, group, labels, redraw) {
  const isOpen = expanded.has(group) || labels.length <= SHOWN + 2;
  const rows = labels
    .filter(({ name }, place) => isOpen || place < SHOWN || hasLabel(query, name))
    .map(({ name, count }) =>
      choice(`label ${name}`, labelName(name), count, hasLabel(query, name), (now) => toggleLabel(now, name)),
    );
  const onclick = () => {
    if (!expanded.delete(group)) expanded.add(group);
    redraw();
  };
  const more =
    labels.length > SHOWN + 2 && button("facet.more", { onclick }, isOpen ? "Fewer" : `All ${labels.length}`);
  return make("section", {}, make("h2", {}, group || "Labels"), ...rows, more);
}

function dateSection(query, months) {
  const chosen = query.where.map(period).find(Boolean);
  const years = [...new Set(months.map(({ name }) => name.slice(0, 4)))].sort().reverse();
  const row = (date, text, count, parent) =>
    choice(`date ${date}`, text, count, date === chosen, (now) =>
      choosePeriod(now, date === chosen ? parent : date),
    );
  const rows = years.flatMap((year) => {
    const own = months
      .filter(({ name }) => name.startsWith(year))
      .sort((a, b) => b.name.localeCompare(a.name));
    const inside = (chosen?.startsWith(year) || years.length === 1 ? own : []).map(({ name, count }) =>
      row(name, dateName(name).replace(/ \d+$/, ""), count, year),
    );
    for (const each of inside) each.classList.add("inner");
    return [
      row(
        year,
        year,
        own.reduce((sum, { count }) => sum + count, 0),
      ),
      ...inside,
    ];
  });
  return make("section", {}, make("h2", {}, "Date"), ...rows);
}
