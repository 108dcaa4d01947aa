// Small helpers for the steps. As on the map, text enters the page through textContent alone.

import { byId, update } from "./map/dom.js";

export function setText(id, text) {
  update(byId(id), {}, text ?? "");
}

export function setShown(id, isShown) {
  byId(id).hidden = !isShown;
}

export function onClick(id, handle) {
  byId(id).addEventListener("click", handle);
}

export function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}

/** Call `handle` with each file that the user chooses. The same one can be chosen again. */
export function onFile(id, handle) {
  byId(id).addEventListener("change", async () => {
    const [file] = byId(id).files;
    if (file) {
      await handle(file);
      byId(id).value = "";
    }
  });
}

export function onChoice(name, handle) {
  for (const radio of document.getElementsByName(name)) {
    radio.addEventListener("change", () => handle(radio.value));
  }
}

export function showChoice(name, value) {
  for (const radio of document.getElementsByName(name)) {
    radio.checked = radio.value === value;
  }
}

export function numberIn(id) {
  return byId(id).valueAsNumber;
}

/** Give `parent` a child for each item. A child whose key is unchanged is reused, so it keeps the focus. */
export function showList(parent, items, { keyOf, make, fill }) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item, index) => {
    const key = keyOf(item, index);
    const child = old.get(key) ?? make(item, index);
    old.delete(key);
    child.dataset.key = key;
    fill?.(child, item);
    return child;
  });
  old.forEach((child) => child.remove());
  children.forEach((child, index) => {
    if (parent.children[index] !== child) {
      parent.insertBefore(child, parent.children[index] ?? null);
    }
  });
}

export function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function metres(length, decimals = 1) {
  return `${length.toFixed(decimals)}\u00a0m`;
}

export function minutes(seconds) {
  return `${Math.max(Math.round(seconds / 60), 1)}\u00a0min`;
}

export function percent(share) {
  return `${Number((100 * share).toFixed(1))}%`;
}

export function placeInWords([x, y]) {
  return `x ${x.toFixed(1)}, y ${y.toFixed(1)}`;
}
