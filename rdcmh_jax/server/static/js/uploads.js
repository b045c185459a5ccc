// Takes a picture that is chosen, pasted or dropped.
import { modality } from "./about.js";
import { element } from "./dom.js";
import { searchWithPicture, showProblem } from "./form.js";

export function listenForPictures() {
  const [picker, overlay] = [element("file"), element("drop")];
  const use = (files) => modality("image") && files.length && searchWithPicture(files[0]);
  element("choose").addEventListener("click", () => picker.click());
  picker.addEventListener("change", () => {
    use(picker.files);
    picker.value = ""; // so that choosing the same file again is a change
  });
  addEventListener("paste", ({ clipboardData, target }) => {
    // Words that are copied from a spreadsheet come with a picture of themselves.
    if (!(clipboardData.types.includes("text/plain") && target.matches?.("input"))) use(clipboardData.files);
  });
  const whenFiles = (handler) => (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    handler(event.dataTransfer);
  };
  addEventListener(
    "dragover",
    whenFiles(() => (overlay.hidden = !modality("image"))),
  );
  addEventListener("dragleave", () => (overlay.hidden = true));
  addEventListener(
    "drop",
    whenFiles(({ items, files }) => {
      overlay.hidden = true;
      const entry = [...items].find((item) => item.kind === "file")?.webkitGetAsEntry();
      if (entry?.isDirectory) showProblem(`“${entry.name}” is a folder. Drop one picture to search with it.`);
      else use(files);
    }),
  );
}
