// Asks for the server's token, once, when a request is refused for want of it.
import { element } from "./dom.js";
import { recall, remember } from "./memory.js";

let asking;

export const token = () => recall("token");

/** Resolves when the user has entered a token. Requests that are refused meanwhile share one question. */
export function askForToken() {
  const [dialog, input] = [element("login"), element("token")];
  element("login-problem").hidden = !token();
  asking ??= new Promise((resolve) => {
    dialog.onclose = () => asking && !dialog.open && dialog.showModal();
    dialog.onsubmit = () => {
      // A header carries only ASCII, and so does every right token.
      remember("token", input.value.trim().replace(/[^ -~]/g, "?") || "?");
      input.value = "";
      asking = undefined;
      dialog.close();
      resolve();
    };
    dialog.showModal();
  });
  return asking;
}

export function signOut() {
  remember("token", null);
  location.replace(".");
}
