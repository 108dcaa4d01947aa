// All that the map shows of rooms: the selected device's certified rooms, who is in each room, and a device's day.

import { colourOf } from "./colours.js";
import { byId, classes, html, showChildren, svg, update } from "./dom.js";

export const DAY = 86_400; // seconds
const MOST_NAMES = 12; // in one room's row
const MOST_STAYS = 30; // in the list under the day's bar
const NO_ROOM = "no room";

const clock = new Intl.DateTimeFormat(undefined, { hour: "2-digit", minute: "2-digit" });

/** Return the certified set of a device, which is empty unless its fix is certified. */
export function certifiedRooms(device) {
  return (device?.certified && device.certified_rooms) || [];
}

/** Return a sentence on which room a device is in, or null on a site without rooms. */
export function roomInWords(device) {
  const rooms = certifiedRooms(device).map((room) => room ?? NO_ROOM);
  if (rooms.length) {
    const likeliest = rooms.length > 1 ? ` The best guess is ${device.room ?? NO_ROOM}.` : "";
    return `Certified to be in ${rooms.join(" or ")}.${likeliest}`;
  }
  return device.room ? `Probably in ${device.room}.` : null;
}

/** Return the name of a device's room, with a question mark unless the certified set is that room alone. */
export function markedRoom(device) {
  return device.room && `${device.room}${doubtMark(device)}`;
}

function doubtMark(device) {
  const rooms = certifiedRooms(device);
  return rooms.length === 1 && rooms[0] === device.room ? "" : "?";
}

/** Shade the selected device's certified rooms on this floor. The likeliest is the darkest. */
export function shadeRooms(site, selected, floor, camera) {
  const names = certifiedRooms(selected);
  const isHere = (room) => room.floor === null || floor === null || room.floor === floor;
  const shades = site.rooms
    .filter((room) => names.includes(room.name) && isHere(room))
    .map((room) => {
      const points = room.polygon.map((corner) => camera.toPixel(corner)).join(" ");
      return svg("polygon", { class: classes({ likeliest: room.name === selected.room }), points });
    });
  update(byId("shaded-rooms"), { class: selected ? colourOf(selected) : "" });
  byId("shaded-rooms").replaceChildren(...shades);
  byId("shade-key").hidden = shades.length === 0;
}

/** List who is in each room. The empty rooms share one row. */
export function showOccupancy(site, devices) {
  const devicesIn = new Map(site.rooms.map((room) => [room.name, []]));
  for (const device of devices) {
    devicesIn.get(device.room)?.push(device);
  }
  const rooms = [...devicesIn];
  const rows = rooms.filter(([, here]) => here.length).map(([name, here]) => occupiedRow(name, here));
  const empty = rooms.filter(([, here]) => !here.length).map(([name]) => name);
  if (empty.length) {
    rows.push(html("li", { class: "empty" }, `Empty: ${abridged(empty).join(", ")}`));
  }
  byId("occupancy-panel").hidden = rooms.length === 0;
  showChildren(byId("occupancy"), rows);
}

function occupiedRow(room, devices) {
  const row = html("li");
  row.append(html("b", {}, `${room} (${devices.length})`));
  for (const device of devices.slice(0, MOST_NAMES)) {
    row.append(html("button", { class: colourOf(device), value: device.name }, `${device.name}${doubtMark(device)}`));
  }
  if (devices.length > MOST_NAMES) {
    row.append(html("small", {}, `and ${devices.length - MOST_NAMES} more`));
  }
  return row;
}

function abridged(names) {
  return names.length > MOST_NAMES ? [...names.slice(0, MOST_NAMES), `and ${names.length - MOST_NAMES} more`] : names;
}

/** Show a device's stays of the 24 hours before `now`, in Unix seconds. `day` is an answer of api/history, or null. */
export function showDay(day, now) {
  byId("day").hidden = day === null;
  if (day === null) {
    return;
  }
  const stays = day.stays.map((stay) => ({ ...stay, start: Math.max(stay.start, now - DAY) }));
  showChildren(byId("day-rooms"), timeByRoom(stays).map(([room, seconds]) => roomBar(room, seconds, stays, now)));
  const hours = [now - DAY, now - DAY / 2].map((time) => clock.format(1000 * time));
  showChildren(byId("day-hours"), [...hours, "now"].map((hour) => html("span", {}, hour)));
  showChildren(byId("day-stays"), stays.slice(-MOST_STAYS).reverse().map(stayRow));
  const note = day.truncated ? `Only the latest ${stays.length} stays are shown.` : "";
  update(byId("day-note"), {}, stays.length ? note : "Nothing is recorded of this device.");
}

/** Return [room, seconds] pairs, the longest first. */
function timeByRoom(stays) {
  const seconds = new Map();
  for (const { room, start, end } of stays) {
    seconds.set(room, (seconds.get(room) ?? 0) + end - start);
  }
  return [...seconds].sort((first, second) => second[1] - first[1]);
}

function roomBar(room, seconds, stays, now) {
  const percentOfDay = (length) => `${((100 * length) / DAY).toFixed(1)}%`;
  const bar = svg("svg", { "aria-hidden": true });
  for (const { start, end } of stays.filter((stay) => stay.room === room)) {
    const width = Math.max(end - start, DAY / 250); // a short stay is still about a pixel wide
    bar.append(svg("rect", { x: percentOfDay(end - width - (now - DAY)), width: percentOfDay(width), height: "100%" }));
  }
  const row = html("li");
  row.append(html("span", {}, room ?? NO_ROOM), html("small", {}, lengthInWords(seconds)), bar);
  return row;
}

function stayRow({ room, start, end, ongoing }) {
  const until = ongoing ? "now" : clock.format(1000 * end);
  const row = html("li");
  row.append(html("span", {}, room ?? NO_ROOM), html("small", {}, `${clock.format(1000 * start)} to ${until}`));
  return row;
}

function lengthInWords(seconds) {
  const minutes = Math.round(seconds / 60);
  if (minutes < 1) {
    return "under a minute";
  }
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
