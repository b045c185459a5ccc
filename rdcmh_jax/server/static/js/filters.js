// Changes a query's filters. Each function returns the `label` and `where` lists that follow.
//
// An item must pass every filter. Labels of one group share a filter, of which an item needs any one.
import { info } from "./about.js";
import { labelGroup } from "./wording.js";

/** Every label that the server has counted so far. */
export const knownLabels = new Set();

/** Splits "a|b" into its labels. As on the server, a label that has a bar in it is taken whole. */
export const alternatives = (filter) => (knownLabels.has(filter) ? [filter] : filter.split("|"));
const anyOf = (labels) => labels.join("|");
const hasBar = (label) => label.includes("|");

export const hasLabel = (query, label) => query.label.flatMap(alternatives).includes(label);
export const inGroup = (filter, group) =>
  Boolean(group) && alternatives(filter).every((each) => labelGroup(each) === group);

export function toggleLabel(query, label) {
  const filters = query.label.map(alternatives);
  if (hasLabel(query, label)) {
    return { label: filters.map((labels) => anyOf(labels.filter((each) => each !== label))).filter(Boolean) };
  }
  const shared = query.label.findIndex((filter) => inGroup(filter, labelGroup(label)));
  if (shared < 0 || [label, ...filters[shared]].some(hasBar)) filters.push([label]);
  else filters[shared].push(label);
  return { label: filters.map(anyOf) };
}

/** Gives the year or month of a condition such as "taken=2024-06", or nothing for another condition. */
export function period(condition) {
  const start = `${info.date_field}=`;
  return info.date_field && condition.startsWith(start)
    ? condition.slice(start.length).match(/^\d{4}(-\d\d)?$/)?.[0]
    : undefined;
}

/** Keeps one year or month, or every date if `chosen` is undefined. */
export function choosePeriod(query, chosen) {
  const others = query.where.filter((condition) => !period(condition));
  return { where: chosen ? [...others, `${info.date_field}=${chosen}`] : others };
}

export const withoutFilter = (query, key, filter) => ({
  [key]: query[key].filter((each) => each !== filter),
});

/** Adds what was typed as a label or as a condition, unless the query has it already in any spelling. */
export function withTyped(query, typed) {
  const folded = (text) => text.toLowerCase().replace(/\s*([<>=!]+)\s*/, "$1");
  const spellings = (label) => [label, label.slice(label.indexOf("=") + 1)].map(folded);
  const labels = [...knownLabels].filter((label) => spellings(label).includes(folded(typed)));
  const label = labels.length === 1 ? labels[0] : labels.find((each) => each === typed);
  if (label) return hasLabel(query, label) ? {} : toggleLabel(query, label);
  const key = /[<>=]/.test(typed) && !labels.length ? "where" : "label";
  const has = key === "label" ? query.label.flatMap(spellings) : query.where.map(folded);
  return has.includes(folded(typed)) ? {} : { [key]: [...query[key], typed] };
}
