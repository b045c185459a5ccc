// Loads items' pictures. An <img> cannot send the token, so with one the picture is fetched and handed over.
import { info } from "./about.js";
import { encoded, request } from "./api.js";
import { make } from "./dom.js";
import { token } from "./token.js";

const waiting = new WeakMap();
const nearby = new IntersectionObserver(
  (changes) => changes.filter((each) => each.isIntersecting).forEach(({ target }) => fetchInto(target)),
  { rootMargin: "800px" },
);

/** Makes the <img> of an item's "thumbnail" or larger "picture". Its address changes when the picture does. */
export function picture(item, size = "thumbnail") {
  const address = `api/${size}?${encoded({ id: item.id, v: item.digest ?? info.revision })}`;
  const image = make("img", { alt: "", loading: "lazy", draggable: false });
  image.addEventListener("error", () => image.classList.add("failed"));
  waiting.set(image, address);
  load(image);
  return image;
}

/** Makes the <img> of a file that the user chose. */
export function filePicture(file) {
  const image = make("img", { alt: "" });
  showBlob(image, file);
  return image;
}

/** Tries again the pictures that a cut connection lost. */
export function reloadFailedPictures() {
  for (const image of document.querySelectorAll("img.failed")) {
    image.classList.remove("failed");
    load(image);
  }
}

function load(image) {
  if (token()) nearby.observe(image);
  else image.src = waiting.get(image);
}

async function fetchInto(image) {
  nearby.unobserve(image);
  try {
    showBlob(image, await (await request(waiting.get(image))).blob());
  } catch {
    image.classList.add("failed");
  }
}

function showBlob(image, blob) {
  const address = URL.createObjectURL(blob);
  for (const type of ["load", "error"]) image.addEventListener(type, () => URL.revokeObjectURL(address));
  Object.assign(image, { loading: "eager", src: address });
}
