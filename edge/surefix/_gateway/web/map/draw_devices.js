// What moves: each device's dot, circle and name, and the selected device's trail.

import { distance } from "./camera.js";
import { colourOf } from "./colours.js";
import { byId, classes, svg, update } from "./dom.js";

const MOST_FILLED = 8; // circles; with more, they are drawn as outlines
const LARGEST_FILLED = 0.25; // share of the site in view; a larger circle would tint the plan, so it is an outline
const DOT_RADIUS = 4.5; // pixels, as are the next four
const NAME_HEIGHT = 13;
const NAME_GAP = 6;
const AXIS_WIDTH = 16;
const TAP_REACH = 24;
const LONGEST_NAME = 20; // letters on the map; the list has the whole name

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = "600 12px system-ui, sans-serif";

/** Return whether a device is drawn on this floor: its likeliest one, and any other that it may be on. */
export function isDrawnOn(floor, device) {
  if (device.at === null) {
    return false;
  }
  return floor === null || device.floor === floor || Boolean(device.floors?.includes(floor));
}

/** Draw each device's dot, circle and name. The names keep clear of the `roomNames` elements. */
export function drawDevices(devices, selected, floor, camera, roomNames) {
  const hasSelection = devices.includes(selected);
  const others = devices.filter((device) => device !== selected);
  // The selected device has the first choice of where its name goes, and is painted last.
  const byRank = hasSelection ? [selected, ...others] : others;
  const dots = devices.map((device) => dotBox(camera.toPixel(device.at)));
  const names = new NamePlacer(camera, dots, roomNames.map((name) => name.getBBox()));

  const markers = byRank.map((device) => {
    const isSelected = device === selected;
    const radius = device.radius * camera.pixelsPerMetre;
    const state = classes({
      huge: Math.PI * radius ** 2 > LARGEST_FILLED * camera.areaInView,
      selected: isSelected,
      faded: hasSelection && !isSelected,
      "other-floor": floor !== null && device.floor !== floor,
    });
    const [cx, cy] = camera.toPixel(device.at);
    const marker = svg("g", { class: `device ${colourOf(device)} ${state}` });
    marker.append(
      svg("circle", { class: "circle", cx, cy, r: radius }),
      svg("circle", { class: "dot", cx, cy, r: DOT_RADIUS }),
      ...names.place(shortened(device.name), cx, cy, isSelected || devices.length <= MOST_FILLED),
    );
    return marker;
  });
  update(byId("fixes"), { class: classes({ crowded: devices.length > MOST_FILLED }) });
  byId("fixes").replaceChildren(...markers.reverse());
}

/** Draw a trail of the selected device's earlier fixes, oldest first. It fades towards its old end. */
export function drawTrail(trail, selected, floor, camera) {
  const lines = [];
  for (let index = 1; index < trail.length; index++) {
    const from = trail[index - 1];
    const to = trail[index];
    if (isDrawnOn(floor, from) && isDrawnOn(floor, to)) {
      const [x1, y1] = camera.toPixel(from.at);
      const [x2, y2] = camera.toPixel(to.at);
      lines.push(svg("line", { x1, y1, x2, y2, opacity: 0.15 + (0.75 * index) / trail.length }));
    }
  }
  update(byId("trail"), { class: selected ? colourOf(selected) : "" });
  byId("trail").replaceChildren(...lines);
}

/** Return the device whose dot is nearest to a tap, if any is within a finger's reach. */
export function deviceAt(pixel, devices, camera) {
  const gapTo = (device) => distance(camera.toPixel(device.at), pixel);
  const inReach = devices.filter((device) => gapTo(device) <= TAP_REACH);
  return inReach.sort((first, second) => gapTo(first) - gapTo(second))[0];
}

/** Puts each name beside its dot where it covers no other name or dot, and leaves out those with no such place. */
class NamePlacer {
  constructor(camera, dots, roomNames) {
    this.camera = camera;
    this.taken = dots;
    this.roomNames = roomNames;
  }

  /** Return a list that holds the name's text element, or is empty if there is no place for it. */
  place(name, dotX, dotY, mustShow) {
    const width = ruler.measureText(name).width;
    const corners = [
      [dotX - width / 2, dotY - NAME_GAP - NAME_HEIGHT],
      [dotX - width / 2, dotY + NAME_GAP],
      [dotX + NAME_GAP, dotY - NAME_HEIGHT / 2],
      [dotX - NAME_GAP - width, dotY - NAME_HEIGHT / 2],
      [dotX - width / 2, dotY - NAME_GAP - 2 * NAME_HEIGHT],
      [dotX - width / 2, dotY + NAME_GAP + NAME_HEIGHT],
    ];
    const boxes = corners.map(([x, y]) => ({ x, y, width, height: NAME_HEIGHT }));
    const inView = boxes.filter((box) => box.x >= AXIS_WIDTH && box.x + width <= this.camera.width);
    const clearOfDevices = inView.filter((box) => isClear(box, this.taken));
    const free = clearOfDevices.filter((box) => isClear(box, this.roomNames));
    const box = mustShow ? (free[0] ?? clearOfDevices[0] ?? inView[0]) : free[0];
    if (!box) {
      return [];
    }
    this.taken.push(box);
    return [svg("text", { x: box.x, y: box.y + NAME_HEIGHT / 2, "dominant-baseline": "central" }, name)];
  }
}

function dotBox([x, y]) {
  return { x: x - DOT_RADIUS, y: y - DOT_RADIUS, width: 2 * DOT_RADIUS, height: 2 * DOT_RADIUS };
}

function isClear(box, others) {
  return others.every((other) => {
    const apartAcross = box.x >= other.x + other.width || other.x >= box.x + box.width;
    const apartDown = box.y >= other.y + other.height || other.y >= box.y + box.height;
    return apartAcross || apartDown;
  });
}

function shortened(name) {
  const letters = [...name];
  if (letters.length <= LONGEST_NAME) {
    return name;
  }
  // Ids often differ only at their ends.
  return `${letters.slice(0, LONGEST_NAME / 2).join("")}…${letters.slice(1 - LONGEST_NAME / 2).join("")}`;
}
