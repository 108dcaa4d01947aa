// Making and changing elements. Text enters the page through textContent alone, so a name can never become markup.

export function byId(id) {
  return document.getElementById(id);
}

export function update(element, attributes, text) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  // Writing the same text again would clear a selection, and make a screen reader repeat it.
  if (text !== undefined && element.textContent !== text) {
    element.textContent = text;
  }
  return element;
}

export function html(tag, attributes = {}, text = undefined) {
  return update(document.createElement(tag), attributes, text);
}

export function svg(tag, attributes = {}, text = undefined) {
  return update(document.createElementNS(byId("map").namespaceURI, tag), attributes, text);
}

/** Give `parent` these children, unless it has the same already. */
export function showChildren(parent, children) {
  const sameCount = children.length === parent.children.length;
  const unchanged = sameCount && children.every((child, index) => child.isEqualNode(parent.children[index]));
  if (!unchanged) {
    parent.replaceChildren(...children);
  }
}

/** A class attribute, from an object that says whether each class applies. */
export function classes(applies) {
  return Object.keys(applies).filter((name) => applies[name]).join(" ");
}
