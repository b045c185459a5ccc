// Fetches a query's results a page at a time, and keeps the latest ones so that Back is instant.
import { info } from "./about.js";
import { call, Failure } from "./api.js";
import { resultsKey } from "./visits.js";

const PAGE = 60;
const GROUPS_A_PAGE = 20;
const KEPT = 12;
const listings = new Map();

export const isSearch = (query) => Boolean(query.text || query.id || query.picture);

export function listingFor(query) {
  const key = `${info.revision} ${resultsKey(query)}`;
  const listing = listings.get(key) ?? new Listing(query);
  listings.delete(key);
  listings.set(key, listing);
  if (listings.size > KEPT) listings.delete(listings.keys().next().value);
  return listing;
}

/** `entries` are items, or for the duplicates lists of items. `answer` is the server's to the first page. */
class Listing {
  entries = [];
  done = false;
  answer;
  #offset = 0;
  #loading;

  constructor(query) {
    this.query = query;
  }

  get items() {
    return this.entries.flat();
  }

  /** Fetches pages until there are `count` entries or no more. */
  async fill(count) {
    while (!this.done && this.entries.length < count) {
      await (this.#loading ??= this.#nextPage().finally(() => (this.#loading = undefined)));
    }
  }

  async #nextPage() {
    const answer = await fetchPage(this.query, this.#offset);
    const page = answer.hits ?? answer.items ?? answer.groups;
    const seen = new Set(this.items.map((item) => item.id)); // The index may have changed between pages.
    this.entries.push(...page.filter((entry) => !seen.has([entry].flat()[0].id)));
    this.answer ??= answer;
    this.#offset += page.length;
    this.done = answer.hits
      ? page.length < PAGE || this.#offset >= info.limits.depth
      : this.#offset >= answer.total;
  }
}

async function fetchPage(query, offset) {
  const { label, where, text, id, source, target, file } = query;
  if (query.view === "duplicates") return call("duplicates", { offset, limit: GROUPS_A_PAGE });
  const newestFirst = info.date_field ? `-${info.date_field}` : undefined;
  if (!isSearch(query)) return call("items", { label, where, offset, limit: PAGE, sort: newestFirst });
  const k = Math.min(PAGE, info.limits.depth - offset);
  const options = { text, not: query.not, source, target, label, where, offset, k };
  if (!file) return call("search", { ...options, id });
  return call("search/image", options, { method: "POST", body: await contents(file) });
}

/** Reads the file first, as a browser reports a file that it cannot send as a fault of the network. */
async function contents(file) {
  if (file.size > info.limits.upload_bytes) {
    throw new Failure(`The picture is over the limit of ${info.limits.upload_bytes / 2 ** 20} MB.`);
  }
  return file.arrayBuffer().catch(() => {
    throw new Failure(
      `“${file.name}” cannot be read. It may be a folder, or have been moved. Choose one picture.`,
    );
  });
}
