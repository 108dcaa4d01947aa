// The live map: asks the gateway for news each second, keeps what the viewer has chosen, and has it all drawn.

import { Camera, followGestures } from "./camera.js";
import { assignColours } from "./colours.js";
import { byId, html, showChildren } from "./dom.js";
import { deviceAt, drawDevices, drawTrail, isDrawnOn } from "./draw_devices.js";
import { drawSite } from "./draw_site.js";
import { showAlarm, showCertificate, showDevices, showReceivers, showSelection, showStatus } from "./panels.js";
import { DAY, shadeRooms, showDay, showOccupancy } from "./rooms.js";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const TRAIL_FIXES = 60; // a minute, at one poll a second
const DAY_REFRESH = 30; // seconds after which the selected device's day is fetched again, even if it has not moved

const token = new URLSearchParams(location.search).get("token");
const camera = new Camera();
const byName = new Intl.Collator(undefined, { numeric: true });

let site = null; // from map/site
let live = null; // from map/live
let floor = null; // null on a site without floors
let selectedName = null;
let roomNames = [];
let trails = new Map(); // by name. The gateway keeps no past positions, so a trail starts when the page is opened
let dayAsked = null; // the device whose day was last asked for, its room then, and when

// Asking the gateway

function addressOf(path, query = {}) {
  return `${path}?${new URLSearchParams(token ? { ...query, token } : query)}`;
}

async function fetchJson(path, query) {
  const response = await fetch(addressOf(path, query), { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) {
    throw new Error(response.statusText);
  }
  return response.json();
}

async function fetchSite() {
  const layout = await fetchJson("map/site");
  layout.spots = layout.spots.map(([x, y, level]) => ({ at: [x, y], floor: level }));
  const loading = layout.plans.map((plan, number) => {
    plan.image = new Image();
    plan.image.src = addressOf(`map/plans/${number}`);
    return plan.image.decode();
  });
  // A plan whose image fails to load is left out, so that the rest of the map is still drawn.
  await Promise.allSettled(loading);
  layout.plans = layout.plans.filter((plan) => plan.image.naturalWidth > 0);
  return layout;
}

/** Fetch and show the selected device's day, if the one on the page may be out of date. */
async function refreshDay() {
  const asked = { name: selectedName, room: selectedDevice()?.room, time: live.time };
  const isSameDevice = dayAsked?.name === asked.name;
  if (isSameDevice && dayAsked.room === asked.room && Math.abs(asked.time - dayAsked.time) < DAY_REFRESH) {
    return;
  }
  dayAsked = asked;
  if (!isSameDevice) {
    showDay(null);
  }
  byId("no-history").hidden = live.keeps_history || site.rooms.length === 0;
  if (asked.name !== null && live.keeps_history) {
    const day = await fetchJson("api/history", { device: asked.name, since: asked.time - DAY }).catch(() => null);
    if (dayAsked === asked) {
      showDay(day, asked.time);
    }
  }
}

async function poll() {
  let news;
  let layout = site;
  try {
    news = await fetchJson("map/live", { search: byId("search").value.trim(), selected: selectedName ?? "" });
    if (layout?.model !== news.model) {
      layout = await fetchSite();
    }
  } catch {
    showSilence();
    return;
  } finally {
    setTimeout(poll, POLL_MS);
  }
  takeNews(news, layout);
}

function takeNews(news, layout) {
  const floorBefore = selectedDevice()?.floor;
  live = news;
  live.devices.sort((first, second) => byName.compare(first.name, second.name));
  assignColours(live.devices);
  if (layout !== site) {
    site = layout;
    trails = new Map();
    if (!site.floors.includes(floor)) {
      floor = live.devices.find((device) => device.floor !== null)?.floor ?? site.floors[0] ?? null;
    }
    drawFloor();
  }
  trails = new Map(live.devices.map((device) => [device.name, extendedTrail(device)]));
  if (floorBefore === floor && selectedDevice()?.floor !== floor) {
    bringIntoView(selectedDevice());
  }
  drawLive();
}

function extendedTrail(device) {
  const trail = trails.get(device.name) ?? [];
  const hasMoved = String(trail.at(-1)?.at) !== String(device.at);
  return hasMoved ? [...trail, device].slice(-TRAIL_FIXES) : trail;
}

/** Show that the gateway does not answer. The last fixes stay on the map, marked as not certified. */
function showSilence() {
  if (!live) {
    showAlarm("The gateway does not answer.");
    return;
  }
  live.fault = "the gateway does not answer";
  for (const device of live.devices) {
    device.certified = false;
    device.reason ??= "not live";
  }
  drawLive();
}

// Drawing

function selectedDevice() {
  return live?.devices.find((device) => device.name === selectedName);
}

function listedDevices() {
  const wanted = byId("search").value.trim().toLowerCase();
  const matches = (text) => text?.toLowerCase().includes(wanted);
  return live.devices.filter((device) => matches(device.name) || matches(device.room) || device.name === selectedName);
}

function drawnDevices() {
  return listedDevices().filter((device) => isDrawnOn(floor, device));
}

function drawFloor() {
  const floors = site.floors.length > 1 ? site.floors : [];
  const buttons = floors.map((level) => html("button", { value: level, "aria-pressed": level === floor }, `Floor ${level}`));
  showChildren(byId("floors"), buttons);
  byId("map").classList.toggle("zoomed", camera.zoom > 1);
  roomNames = drawSite(site, floor, camera);
}

function drawLive() {
  const selected = selectedDevice();
  const hasFloors = site.floors.length > 1;
  showStatus(live);
  showSelection(selectedName, selected, hasFloors);
  showDevices(listedDevices(), live.device_count, selected, hasFloors);
  showOccupancy(site, live.devices);
  refreshDay();
  showCertificate(live);
  showReceivers(live);
  byId("other-floor-key").hidden = !hasFloors;
  shadeRooms(site, selected, floor, camera);
  drawTrail(trails.get(selectedName) ?? [], selected, floor, camera);
  drawDevices(drawnDevices(), selected, floor, camera, roomNames);
}

function drawAll() {
  if (site) {
    drawFloor();
    drawLive();
  }
}

// The viewer's choices

function bringIntoView(device) {
  if (device?.at) {
    floor = device.floor;
    // The floor's plan decides which way the camera faces, so it is drawn first.
    drawFloor();
    camera.centreOn(device.at);
    drawFloor();
  }
}

function select(name) {
  selectedName = name;
  drawAll();
}

function selectAndShow(name) {
  selectedName = name;
  bringIntoView(selectedDevice());
  drawAll();
  byId("map").scrollIntoView({ block: "nearest" });
}

function zoomBy(factor) {
  camera.zoomBy(factor);
  const selected = selectedDevice();
  if (selected && isDrawnOn(floor, selected)) {
    camera.centreOn(selected.at);
  }
  drawAll();
}

/** Call `action` with the value of whichever button inside the element is pressed. */
function onButtonIn(id, action) {
  byId(id).addEventListener("click", (event) => {
    const button = event.target.closest("button");
    if (button) {
      action(button.value);
    }
  });
}

onButtonIn("devices", (name) => selectAndShow(name === selectedName ? null : name));
onButtonIn("occupancy", selectAndShow);
onButtonIn("floors", (level) => {
  floor = Number(level);
  drawAll();
});
byId("deselect").addEventListener("click", () => select(null));
byId("zoom-in").addEventListener("click", () => zoomBy(2));
byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
byId("search").addEventListener("input", () => select(null));
byId("search").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && live) {
    selectAndShow(listedDevices()[0]?.name ?? null);
  }
});
addEventListener("keydown", (event) => {
  if (event.key === "Escape") {
    select(null);
  }
});
followGestures(byId("map"), camera, {
  onMove: drawAll,
  onTap: (pixel) => {
    if (live) {
      select(deviceAt(pixel, drawnDevices(), camera)?.name ?? null);
    }
  },
});
new ResizeObserver(drawAll).observe(byId("viewport"));
poll();
