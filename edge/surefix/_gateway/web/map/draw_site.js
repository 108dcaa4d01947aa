// What stays put: the plan, or axes and surveyed spots where there is none; the rooms; and the scale bar.

import { byId, svg, update } from "./dom.js";

const LEAST_GRID_GAP = 45; // pixels, which holds a number of five digits
const ROOM_NAME_DROP = 15; // pixels from a room's top wall to its name's baseline
const ROOM_LETTER_WIDTH = 6; // pixels, roughly

/** Fit the camera to one floor and draw it. Returns the rooms' names, for the devices' names to keep clear of. */
export function drawSite(site, floor, camera) {
  const isHere = (part) => part.floor === null || floor === null || part.floor === floor;
  const plan = site.plans.find(isHere);
  const rooms = site.rooms.filter(isHere);
  fitCamera(camera, site.spots, rooms, plan);

  const step = roundLength(LEAST_GRID_GAP / camera.pixelsPerMetre);
  const grid = plan ? { lines: [], numbers: [] } : gridOf(site.axes.origin, step, camera);
  const background = plan ? [planImage(plan, camera)] : site.spots.filter(isHere).map((spot) => spotDot(spot, camera));
  const outlines = rooms.map((room) => room.polygon.map((corner) => camera.toPixel(corner)));
  const walls = outlines.map((outline) => svg("polygon", { class: "room", points: outline.join(" ") }));
  const names = rooms.flatMap((room, index) => roomName(room.name, outlines[index]));

  byId("site").replaceChildren(...grid.lines, ...background, ...walls, ...names);
  byId("axes").replaceChildren(...grid.numbers);
  byId("axes-meaning").textContent = plan ? "" : site.axes.meaning;
  byId("scale").style.width = `${step * camera.pixelsPerMetre}px`;
  byId("scale-length").textContent = `${step} m`;
  return names;
}

function fitCamera(camera, spots, rooms, plan) {
  camera.orient(plan?.x_axis ?? "right", plan?.y_axis ?? "up");
  const surveyed = spots.map((spot) => spot.at);
  const corners = rooms.filter((room) => room.frames_the_view).flatMap((room) => room.polygon);
  const points = [...surveyed, ...corners].map((point) => camera.turn(point));
  if (plan) {
    points.push(...planCorners(plan, camera));
  }
  const { width, height } = byId("map").getBoundingClientRect();
  camera.fit(points.length ? points : [[0, 0]], width, height);
}

/** Return the plan's top left and bottom right corners, in turned metres (see camera.js). */
function planCorners(plan, camera) {
  const [originRight, originDown] = camera.turn(plan.origin);
  const left = originRight - plan.origin_pixel[0] * plan.metres_per_pixel;
  const top = originDown - plan.origin_pixel[1] * plan.metres_per_pixel;
  const right = left + plan.image.naturalWidth * plan.metres_per_pixel;
  const bottom = top + plan.image.naturalHeight * plan.metres_per_pixel;
  return [[left, top], [right, bottom]];
}

function planImage(plan, camera) {
  const [[left, top], [right, bottom]] = planCorners(plan, camera).map((corner) => camera.turnedToPixel(corner));
  // The element is kept, because a new one would fetch the image again at every step of a drag.
  plan.element ??= svg("image", { href: plan.image.src });
  return update(plan.element, { x: left, y: top, width: right - left, height: bottom - top });
}

function spotDot(spot, camera) {
  const [cx, cy] = camera.toPixel(spot.at);
  return svg("circle", { class: "spot", cx, cy, r: 1.5 });
}

/** Return a list that holds the text element of a room's name, or is empty if the room is too narrow at this zoom. */
function roomName(name, outline) {
  const xs = outline.map((corner) => corner[0]);
  const left = Math.min(...xs);
  const right = Math.max(...xs);
  if (right - left < name.length * ROOM_LETTER_WIDTH) {
    return [];
  }
  const top = Math.min(...outline.map((corner) => corner[1]));
  return [svg("text", { class: "room-name", x: (left + right) / 2, y: top + ROOM_NAME_DROP }, name)];
}

/** Return the grid for a floor with no plan: x runs right and y up. The axes read `origin` at the ground's (0, 0). */
function gridOf(origin, step, camera) {
  const { width, height } = camera;
  const [left, down] = camera.pixelToTurned([LEAST_GRID_GAP / 2, height - LEAST_GRID_GAP / 2]);
  const [right, up] = camera.pixelToTurned([width - 10, 10]);
  const lines = [];
  const numbers = [];
  for (const value of multiplesBetween(origin[0] + left, origin[0] + right, step)) {
    const [x] = camera.toPixel([value - origin[0], 0]);
    lines.push(svg("line", { class: "grid-line", x1: x, x2: x, y1: 0, y2: height }));
    numbers.push(svg("text", { class: "tick x", x, y: height - 3, "text-anchor": "middle" }, String(value)));
  }
  for (const value of multiplesBetween(origin[1] - down, origin[1] - up, step)) {
    const [, y] = camera.toPixel([0, value - origin[1]]);
    lines.push(svg("line", { class: "grid-line", x1: 0, x2: width, y1: y, y2: y }));
    numbers.push(svg("text", { class: "tick y", x: 1, y, "dominant-baseline": "central" }, String(value)));
  }
  return { lines, numbers };
}

function multiplesBetween(lowest, highest, step) {
  const multiples = [];
  for (let count = Math.ceil(lowest / step); count * step <= highest; count++) {
    multiples.push(Number((count * step).toFixed(3)));
  }
  return multiples;
}

/** Return the shortest of ... 0.5, 1, 2, 5, 10 ... that is at least `metres`. */
function roundLength(metres) {
  const power = 10 ** Math.floor(Math.log10(metres));
  const length = [1, 2, 5, 10].map((digit) => digit * power).find((candidate) => candidate >= metres);
  return Number(length.toPrecision(1));
}
