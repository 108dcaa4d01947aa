// The live map. SVG units are ground metres. Names reach the page through textContent alone.
const token = new URLSearchParams(location.search).get("token");
const withToken = (path) => (token ? `${path}?token=${encodeURIComponent(token)}` : path);
const byId = (id) => document.getElementById(id);
const percent = (share) => `${+(100 * share).toFixed(2)}%`;
const DIRECTIONS = { left: [-1, 0], right: [1, 0], up: [0, -1], down: [0, 1] };

let site = null;
let live = null;
let floor = null;
let zoom = 1;
let pixel = 1; // metres
let axes = [DIRECTIONS.right, DIRECTIONS.up]; // where the site's x and y point on the screen

function fill(node, attributes, text) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return node;
}
const html = (tag, attributes, text) => fill(document.createElement(tag), attributes, text);
const svg = (tag, attributes, text) => fill(document.createElementNS(byId("map").namespaceURI, tag), attributes, text);
const toScreen = ([x, y]) => [0, 1].map((axis) => x * axes[0][axis] + y * axes[1][axis]);
const onFloor = (level) => level === null || floor === null || level === floor;

async function fetchJson(path) {
  const response = await fetch(withToken(path), { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function loadSite() {
  const layout = await fetchJson("map/site");
  await Promise.all(
    layout.plans.map(async (plan, number) => {
      plan.image = Object.assign(new Image(), { src: withToken(`map/plans/${number}`) });
      await plan.image.decode().catch(() => {});
    }),
  );
  site = layout;
  if (!site.floors.includes(floor)) {
    floor = live.devices.find((device) => device.floor !== null)?.floor ?? site.floors[0] ?? null;
  }
  drawSite();
}

function planBox(plan) {
  const size = plan.metres_per_pixel;
  const [x, y] = toScreen(plan.origin);
  return {
    x: x - plan.origin_pixel[0] * size,
    y: y - plan.origin_pixel[1] * size,
    width: plan.image.naturalWidth * size,
    height: plan.image.naturalHeight * size,
  };
}

function frame(points) {
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const margin = 0.06 * Math.max(Math.max(...xs) - Math.min(...xs), Math.max(...ys) - Math.min(...ys), 5);
  const [left, top] = [Math.min(...xs) - margin, Math.min(...ys) - margin];
  const [width, height] = [Math.max(...xs) + margin - left, Math.max(...ys) + margin - top];
  const { offsetWidth, offsetHeight } = byId("viewport");
  pixel = Math.max(width / offsetWidth, height / offsetHeight) / zoom;
  fill(byId("map"), {
    viewBox: `${left} ${top} ${width} ${height}`,
    width: offsetWidth * zoom - 1,
    height: offsetHeight * zoom - 1,
    "font-size": 13 * pixel,
  });
  const metres = [0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500].find((length) => length / pixel >= 45) ?? 1000;
  byId("scale").style.width = `${metres / pixel}px`;
  byId("scale-length").textContent = `${metres} m`;
}

function drawSite() {
  const plan = site.plans.find((candidate) => onFloor(candidate.floor));
  axes = [DIRECTIONS[plan?.x_axis ?? "right"], DIRECTIONS[plan?.y_axis ?? "up"]];
  const box = plan && planBox(plan);
  const rooms = site.rooms.filter((room) => onFloor(room.floor));
  const outlines = rooms.map((room) => room.polygon.map(toScreen));
  const corners = box ? [[box.x, box.y], [box.x + box.width, box.y + box.height]] : [];
  frame([...site.spots.map(toScreen), ...outlines.flat(), ...corners]);

  const layers = plan ? [svg("image", { ...box, href: plan.image.src })] : [];
  for (const [x, y, level] of plan ? [] : site.spots) {
    const [cx, cy] = toScreen([x, y]);
    if (onFloor(level)) layers.push(svg("circle", { class: "spot", cx, cy, r: 2 * pixel }));
  }
  outlines.forEach((points, number) => {
    const x = points.reduce((sum, point) => sum + point[0], 0) / points.length;
    const y = Math.min(...points.map((point) => point[1])) + 16 * pixel;
    layers.push(svg("polygon", { class: "room", points: points.join(" ") }));
    layers.push(svg("text", { class: "room-name", x, y }, rooms[number].name));
  });
  byId("site").replaceChildren(...layers);
  byId("floors").replaceChildren(...(site.floors.length > 1 ? site.floors.map(floorButton) : []));
  drawLive();
}

function floorButton(level) {
  const button = html("button", { "aria-pressed": level === floor }, `Floor ${level}`);
  button.onclick = () => {
    floor = level;
    drawSite();
  };
  return button;
}

const verdict = (device) => (device.certified && !live.fault ? "certified" : "uncertified");

function marker(device) {
  const [cx, cy] = toScreen(device.at);
  const group = svg("g", { class: `device ${verdict(device)}` });
  group.append(
    svg("circle", { class: "circle", cx, cy, r: device.radius }),
    svg("circle", { cx, cy, r: 4 * pixel }),
    svg("text", { x: cx, y: cy - 9 * pixel }, device.name),
  );
  return group;
}

function row(name, detail, style) {
  const item = html("li", { class: style });
  item.append(html("b", {}, name), html("small", {}, detail));
  return item;
}

function deviceRow(device) {
  const facts = [
    device.radius !== null && `within ${Math.ceil(device.radius * 10) / 10} m`,
    device.room,
    site.floors.length > 1 && device.floor !== null && `floor ${device.floor}`,
    `${device.age} s ago`,
    !device.certified && `not certified (${device.reason})`,
  ];
  return row(device.name, facts.filter(Boolean).join(" · "), verdict(device));
}

function receiverRow({ name, heard, trouble }) {
  const detail = trouble ?? (heard ? `hears ${Math.ceil(100 * heard)}% of scans` : "not heard lately");
  return row(name, detail, trouble ? "uncertified" : "");
}

function showStatus(alarm, text) {
  fill(byId("status"), { class: alarm ? "alarm" : "" }, alarm ?? text);
}

function drawLive() {
  const { certificate, devices } = live;
  const { drift, reference_tags: tags } = certificate;
  const [coverage, confidence] = [percent(1 - certificate.alpha), percent(1 - certificate.delta)];
  const promise = `With ${confidence} confidence, at least ${coverage} of true positions lie inside their circles.`;
  showStatus(live.fault ? `Not live: ${live.fault}` : drift ? `Not certified: ${drift.reason}` : null, promise);
  const lines = [
    `${certificate.id}, ${certificate.status}. From ${certificate.n_labeled} labelled spots and ${certificate.n_unlabeled} unlabelled scans.`,
    drift?.advice ?? "The promise is an average over the site. The floor and the room are best guesses.",
    tags && `Measured on reference tags: ${percent(tags.coverage)} of ${tags.fixes} fixes.`,
  ];
  byId("certificate").replaceChildren(...lines.filter(Boolean).map((line) => html("p", {}, line)));
  const hidden = live.device_count > devices.length ? `, newest ${devices.length} shown` : "";
  byId("device-count").textContent = `Devices (${live.device_count}${hidden})`;
  byId("fixes").replaceChildren(...devices.filter((device) => device.at && onFloor(device.floor)).map(marker));
  byId("devices").replaceChildren(...[...devices].sort((a, b) => a.name.localeCompare(b.name)).map(deviceRow));
  byId("receivers").replaceChildren(...live.receivers.map(receiverRow));
}

async function poll() {
  try {
    live = await fetchJson("map/live");
    if (site?.model === live.model) drawLive();
    else await loadSite();
  } catch {
    if (site) {
      live.fault = "the gateway does not answer";
      drawLive();
    } else showStatus("The gateway does not answer.");
  }
  setTimeout(poll, 1000);
}

function zoomBy(factor) {
  const viewport = byId("viewport");
  const change = Math.min(Math.max(zoom * factor, 1), 16) / zoom;
  const left = (viewport.scrollLeft + viewport.clientWidth / 2) * change - viewport.clientWidth / 2;
  const top = (viewport.scrollTop + viewport.clientHeight / 2) * change - viewport.clientHeight / 2;
  zoom *= change;
  if (site) drawSite();
  viewport.scrollTo(left, top);
}

byId("zoom-in").onclick = () => zoomBy(2);
byId("zoom-out").onclick = () => zoomBy(0.5);
addEventListener("resize", () => site && drawSite());
poll();
