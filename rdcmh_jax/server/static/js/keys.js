// Moves the focus by keyboard: "/" goes to the search box, and the arrows move among the results.
import { element } from "./dom.js";

export function listenToKeys() {
  addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey || event.isComposing) return;
    const next = document.querySelector("dialog[open]") ? undefined : destination(event);
    if (!next) return;
    event.preventDefault();
    next.focus();
    next.select?.();
  });
}

function destination({ key, target }) {
  const words = element("words");
  if (key === "/" && !target.matches("input")) return words;
  if (!key?.startsWith("Arrow")) return undefined;
  const links = [...element("results").querySelectorAll(".open")];
  if (target === words) return key === "ArrowDown" ? links[0] : undefined;
  const place = links.indexOf(target);
  if (place < 0) return undefined;
  if (key === "ArrowLeft" || key === "ArrowRight") return links[place + (key === "ArrowLeft" ? -1 : 1)];
  if (key === "ArrowDown") return inNextRow(target, links.slice(place + 1));
  return inNextRow(target, links.slice(0, place).reverse()) ?? words;
}

/** Finds the one nearest to `from` in the first other row of `following`. Rows of photos have no columns. */
function inNextRow(from, following) {
  const top = (node) => Math.round(node.getBoundingClientRect().top);
  const middle = (node) => node.getBoundingClientRect().left + node.offsetWidth / 2;
  const first = following.find((node) => top(node) !== top(from));
  const row = first ? following.filter((node) => top(node) === top(first)) : [];
  return row.sort((a, b) => Math.abs(middle(a) - middle(from)) - Math.abs(middle(b) - middle(from)))[0];
}
