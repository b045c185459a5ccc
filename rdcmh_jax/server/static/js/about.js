// What the server says of its index, kept up to date while the page is open.
import { call } from "./api.js";

const POLL_MILLISECONDS = 10_000;
let onChange = () => {};

export let info;

/** Finds the modality that holds pictures ("image") or words ("text"), if the index has one. */
export const modality = (kind) => info.modalities.find((each) => each.kind === kind);

export async function readInfo() {
  const [before, after] = [info, await call("info")];
  if (info !== before) return; // A later request has been answered first.
  if (after.revision === info?.revision) return;
  info = after;
  if (before) onChange();
}

/** Looks for a change to the index. A failure is ignored, as the next search reports it. */
export const checkForChange = () => document.hidden || readInfo().catch(() => {});

export function watchIndex(listener) {
  onChange = listener;
  setInterval(checkForChange, POLL_MILLISECONDS);
  document.addEventListener("visibilitychange", checkForChange);
  addEventListener("focus", checkForChange);
}
