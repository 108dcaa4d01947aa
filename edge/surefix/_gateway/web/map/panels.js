// All that is said in words: the status line, hints, the selected device, and the lists beside the map.

import { colourOf } from "./colours.js";
import { byId, classes, html, showChildren, update } from "./dom.js";
import { markedRoom, roomInWords } from "./rooms.js";

let deviceRows = new Map(); // by name; rows are kept, so that one does not lose the focus or a click to an update

export function showAlarm(text) {
  update(byId("status"), { class: "alarm" }, text);
}

export function showStatus({ fault, certificate, hints }) {
  if (fault) {
    showAlarm(`Not live: ${fault}`);
  } else if (certificate.labels_needed) {
    showAlarm(`Not certified yet: ${spotsNeeded(certificate)}. The circles are guesses.`);
  } else if (certificate.drift) {
    showAlarm(`Not certified: ${certificate.drift.reason}`);
  } else {
    update(byId("status"), { class: "" }, [promiseOf(certificate), ...concessionsOf(certificate)].join(" "));
  }
  showChildren(byId("hints"), hints.map((hint) => html("li", {}, hint)));
}

function spotsNeeded({ labels_needed }) {
  return labels_needed === 1 ? "1 more labelled spot is needed" : `${labels_needed} more labelled spots are needed`;
}

function promiseOf({ alpha, delta }) {
  return `With ${percent(1 - delta)} confidence, at least ${percent(1 - alpha)} of true positions lie inside their circles.`;
}

/** Return sentences that say how many receivers are ignored and how much the circles are widened, if at all. */
function concessionsOf({ ignored, widening }) {
  const sentences = [];
  if (ignored.length) {
    sentences.push(ignored.length === 1 ? "One receiver is ignored." : `${ignored.length} receivers are ignored.`);
  }
  if (widening > 1) {
    sentences.push(`Circles are ${percent(widening - 1)} wider than usual.`);
  }
  return sentences;
}

export function showCertificate({ certificate }) {
  const { id, status, n_labeled, n_unlabeled, drift, reference_tags } = certificate;
  const lines = [`${id}, ${status}. From ${n_labeled} labelled spots and ${n_unlabeled} unlabelled scans.`];
  if (drift) {
    lines.push(drift.advice);
  } else if (certificate.labels_needed) {
    lines.push(`Nothing is promised yet: ${spotsNeeded(certificate)}.`);
  } else {
    lines.push("The promise is an average over the site, and is not made for one room or device.", ...termsOf(certificate));
  }
  if (reference_tags) {
    lines.push(`Measured on reference tags: ${percent(reference_tags.coverage)} of ${reference_tags.fixes} fixes.`);
  }
  showParagraphs(byId("certificate"), lines);
}

/** Return sentences on what is proved, and what is only allowed for. */
function termsOf({ ignored, widening, lambda_moving, confidence_if_misled }) {
  const lines = [];
  if (lambda_moving === null) {
    lines.push("No check walk has tested it on moving devices.");
  } else {
    lines.push("A check walk has tested it on moving devices too.");
  }
  if (ignored.length) {
    lines.push("It was certified again without the ignored receivers, by the same test.");
  }
  if (widening > 1) {
    lines.push(
      `Live scans are harder than the survey's, so circles get ${percent(widening - 1)} extra. ` +
        "That is an allowance, and not a proof.",
    );
  }
  if (confidence_if_misled !== null) {
    lines.push(
      "Unlabelled scans made the circles smaller. " +
        `If they are not typical of the site, the confidence is only ${percent(confidence_if_misled)}.`,
    );
  }
  return lines;
}

/** Return the share of scans that a receiver hears, in words. It is null until the gateway has checked its receivers. */
function hearingOf(heard) {
  if (heard === null) {
    return "not checked yet";
  }
  return heard ? `hears ${Math.ceil(100 * heard)}% of scans` : "not heard lately";
}

export function showReceivers({ receivers }) {
  const rows = receivers.map(({ name, heard, trouble }) => {
    const row = html("li", { class: classes({ trouble }) });
    row.append(html("span", {}, name), html("small", {}, trouble ?? hearingOf(heard)));
    return row;
  });
  showChildren(byId("receivers"), rows);
}

/** List `devices`, of the `total` that the gateway knows. Each row is a button whose value is its device's name. */
export function showDevices(devices, total, selected, hasFloors) {
  const count = devices.length < total ? `${devices.length} of ${total}` : total;
  update(byId("device-count"), {}, `Devices (${count})`);

  deviceRows = new Map(devices.map(({ name }) => [name, deviceRows.get(name) ?? newDeviceRow(name)]));
  for (const device of devices) {
    const row = deviceRows.get(device.name);
    update(row, { class: colourOf(device) });
    update(row.querySelector("button"), { "aria-pressed": device === selected });
    update(row.querySelector("small"), {}, summaryOf(device, hasFloors));
  }

  const list = byId("devices");
  const rows = [...deviceRows.values()];
  const wanted = new Set(rows);
  for (const row of [...list.children].filter((child) => !wanted.has(child))) {
    row.remove();
  }
  rows.forEach((row, index) => {
    if (list.children[index] !== row) {
      list.insertBefore(row, list.children[index] ?? null);
    }
  });
}

function newDeviceRow(name) {
  const button = html("button", { value: name });
  button.append(html("b", {}, name), html("small"));
  const row = html("li");
  row.append(button);
  return row;
}

/** Return the words that follow "not certified". A reason that starts with those words does not repeat them. */
function causeOf({ reason }) {
  return reason.startsWith("not certified") ? reason.slice("not certified".length) : ` (${reason})`;
}

function summaryOf(device, hasFloors) {
  const facts = [];
  if (device.at) {
    facts.push(withinOf(device), markedRoom(device), hasFloors ? floorsOf(device) : null, motionOf(device));
  }
  facts.push(`${device.age} s ago`);
  if (!device.certified) {
    facts.push(`not certified${causeOf(device)}`);
  }
  return facts.filter(Boolean).join(" · ");
}

/** Show the selected device's details. `name` is null with no selection, and `device` is undefined once it has gone. */
export function showSelection(name, device, hasFloors) {
  byId("selection").hidden = name === null;
  update(byId("selected-name"), {}, name ?? "");
  showParagraphs(byId("selected-facts"), device ? detailsOf(device, hasFloors) : ["It is no longer heard."]);
}

function detailsOf(device, hasFloors) {
  const lines = [roomInWords(device)].filter(Boolean);
  if (device.at) {
    const floors = hasFloors ? `, on ${floorsOf(device)}` : "";
    lines.push(`At x ${device.x}, y ${device.y}, ${withinOf(device)}${floors}.`);
  }
  const motion = motionOf(device) ? `, ${motionOf(device)}` : "";
  lines.push(`Heard ${device.age} s ago by ${device.heard} receivers${motion}.`);
  if (!device.certified) {
    lines.push(`Not certified${causeOf(device)}.`);
  }
  return lines;
}

/** Return the radius in words. It is rounded up, because a circle must never be said to be smaller than it is. */
function withinOf({ radius }) {
  return `within ${Math.ceil(radius * 10) / 10} m`;
}

/** Return the device's floors in words, the likeliest first. */
function floorsOf({ floor, floors }) {
  const others = (floors ?? []).filter((level) => level !== floor);
  return `floor ${[floor, ...others].join(" or ")}`;
}

function motionOf({ moving }) {
  if (typeof moving !== "boolean") {
    return null;
  }
  return moving ? "moving" : "still";
}

function showParagraphs(parent, lines) {
  showChildren(parent, lines.map((line) => html("p", {}, line)));
}

function percent(share) {
  return `${Number((100 * share).toFixed(2))}%`;
}
