// What this browser remembers for this server: the token, the layout and the fields on the cards.

const values = new Map(); // stands in where the browser refuses storage
const key = (name) => `rdcmh:${location.pathname}:${name}`;

export function recall(name) {
  try {
    return JSON.parse(localStorage.getItem(key(name))) ?? values.get(name);
  } catch {
    return values.get(name);
  }
}

export function remember(name, value) {
  try {
    localStorage.setItem(key(name), JSON.stringify(value));
  } catch {
    values.set(name, value);
  }
}
