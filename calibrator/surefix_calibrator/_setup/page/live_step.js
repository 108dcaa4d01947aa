// The step that users return to: the devices, what is certified, how to improve it, and the settings.

import { deviceMark, Devices, poorRooms } from "./devices.js";
import { addressOf } from "./link.js";
import { byId, html, showChildren } from "./map/dom.js";
import { health, isUnwell, receiverMarks, showMovedReceivers } from "./receivers_step.js";
import {
  counted, metres, minutes, numberIn, onClick, onFile, onSubmit, percent, placeInWords, setShown, setText,
} from "./widgets.js";

const LARGEST_BUNDLE = 64 * 2 ** 20; // bytes

export class LiveStep {
  title = "Live";
  #devices;
  #followedFloor = null;
  #shownDays = null;

  constructor(page) {
    this.page = page;
    this.#devices = new Devices(page);
    byId("report").href = addressOf("report");
    byId("whole-map").href = addressOf("map");
    byId("service-file").href = addressOf("surefix.service");
    // Home Assistant starts its add-ons by itself.
    setShown("service", !location.pathname.includes("/hassio_ingress/"));
    onClick("calibrate", () => page.post("calibrate"));
    onClick("improve", async () => (await page.edit({ do: "improve" })) && page.goTo("stops"));
    onClick("offer-walk", () => page.goTo("check"));
    byId("home-assistant").addEventListener("change", ({ target }) => {
      page.edit({ do: "set_home_assistant", is_on: target.checked });
    });
    onSubmit("history-form", () => page.edit({ do: "set_history", days: numberIn("history-days") }));
    onFile("bundle-file", async (file) => {
      if (file.size > LARGEST_BUNDLE) {
        page.notify("That is not a bundle: it is over the limit of 64 MB.");
      } else {
        await page.post("bundle", file);
      }
    });
  }

  isDone({ calibration }) {
    return calibration.is_certified && !calibration.is_void;
  }

  next() {
    return null;
  }

  leave() {
    this.#devices.isLabelling = false;
    this.page.follow(null);
  }

  /** Fill in the controls, and return what to tell the user. */
  show(state) {
    const { calibration, live, receivers, survey } = state;
    const isCertified = this.isDone(state);
    this.#devices.show(state);
    showChildren(byId("hints"), live.hints.map((hint) => html("li", {}, hint)));
    showChildren(byId("result"), isCertified && live.certificate ? resultInWords(live.certificate, calibration) : []);
    setShown("calibrate", calibration.can_export && calibration.is_outdated && !calibration.running);
    setText("calibrate", isCertified ? "Calibrate again" : "Calibrate");
    setShown("improve", survey.has_model && (isCertified || !survey.stops.is_done));
    setText("improve", improvementInWords(survey.stops));
    setShown("walk-offer", isCertified && survey.has_model && live.certificate && !live.certificate.moving_radius);
    setText("offer-walk", `Walk for ${minutes(survey.check.seconds_left)}`);
    setShown("report", calibration.has_report);
    setShown("whole-map", live.certificate);
    showRooms(state);
    showMovedReceivers(this.page, state);
    showChildren(byId("receiver-health"), receivers.map(healthRow));
    const unwell = receivers.filter(isUnwell).length;
    setText("receiver-summary", `Receivers: ${unwell ? `${unwell} of ${receivers.length} in trouble` : "all well"}`);
    this.#showSettings(state);
    this.#showElsewhere(calibration);
    this.#followFloor(this.page.followedDevice);
    if (this.#devices.isLabelling) {
      return `Tap where ${this.page.followedName} really is now.`;
    }
    return guide(state, this.page.followedDevice, this.page.followedName);
  }

  sketch(pen, state, floor) {
    const others = state.live.devices.filter((device) => device !== this.page.followedDevice);
    const marks = others.flatMap((device) => deviceMark(pen, device, floor, { isTag: device === this.page.tagDevice }));
    return [...receiverMarks(pen, state, floor), ...marks];
  }

  get takesTaps() {
    return this.#devices.isLabelling;
  }

  tap(place) {
    if (this.#devices.isLabelling) {
      this.#devices.label(place);
    }
  }

  #showSettings({ live, view_token: viewToken }) {
    if (this.page.link.unsent.length === 0) {
      byId("home-assistant").checked = live.home_assistant;
    }
    if (live.history_days !== this.#shownDays) {
      this.#shownDays = live.history_days;
      byId("history-days").value = live.history_days;
    }
    const days = counted(live.history_days, "day");
    setText("history", live.history_days ? `History is kept for ${days}. The full map shows it.` : "History is off.");
    // Behind a proxy that checks its own users, the page has no token and its address is of no use to others.
    setShown("viewers", viewToken && location.search.includes("token="));
    setText("view-address", `${location.origin}${location.pathname}?token=${viewToken}`);
  }

  #showElsewhere(calibration) {
    if (!calibration.can_export && calibration.is_outdated) {
      byId("elsewhere").open = true;
    }
    setText("export-command", calibration.command ?? "the command in its README.txt");
    if (calibration.obstacle) {
      byId("download").removeAttribute("href");
    } else {
      byId("download").href = addressOf("survey.zip");
    }
  }

  #followFloor(device) {
    const floor = device?.floor ?? null;
    if (floor !== null && floor !== this.#followedFloor) {
      this.#followedFloor = floor;
      this.page.floorNumber = floor;
    }
    this.page.view.keepInView(device?.at);
  }
}

function guide({ calibration, live }, device, name) {
  if (!calibration.has_bundle) {
    if (calibration.running) {
      return "Calibrating. The phone may sleep meanwhile.";
    }
    if (calibration.obstacle) {
      return calibration.obstacle;
    }
    return calibration.can_export
      ? "Ready to calibrate."
      : "This machine has only the gateway's side of Surefix. Calibrate on another computer, as below.";
  }
  if (calibration.is_void) {
    return calibration.running ? "Calibrating. The phone may sleep meanwhile." : (calibration.obstacle ?? "Not live.");
  }
  if (live.fault || !live.certificate) {
    return live.fault ? `Not live: ${live.fault}` : "Starting the gateway…";
  }
  if (!device) {
    return name ? `Live. Waiting to hear ${name}.` : "Live. Choose a device below to follow it.";
  }
  if (!device.certified && !calibration.is_certified) {
    return `Live, but not certified yet: the circle round ${device.name} is only a guess until the stops are done.`;
  }
  if (!device.certified) {
    return `Live, but ${device.name} is not certified: ${device.reason}.`;
  }
  const room = device.room ? `, probably in ${device.room}` : "";
  return `Live and certified: ${device.name} is within ${metres(device.radius)} of ${placeInWords(device.at)}${room}.`;
}

function improvementInWords({ done, is_done: isDone, later_round: round, seconds_left: secondsLeft }) {
  if (!isDone) {
    return `${done ? "Go on with" : "Do"} the stops: ${minutes(secondsLeft)}`;
  }
  return `Improve: ${round.stops} stops, ${minutes(round.seconds)}`;
}

function resultInWords(certificate, { is_outdated: isOutdated, running }) {
  const { alpha, delta, mean_radius: stillRadius, moving_radius: movingRadius } = certificate;
  if (certificate.drift) {
    return [html("p", {}, "The certificate is withdrawn."), html("p", { class: "warning" }, certificate.drift.advice)];
  }
  const moving = movingRadius
    ? `For one that moves it is ${metres(movingRadius, 2)}.`
    : "Moving devices were not checked.";
  const subject = movingRadius ? "a device" : "a still device";
  const lines = [
    html("p", {}, `Certified: at least ${percent(1 - alpha)} of the time, ${subject} is inside its circle.`),
    html("p", {}, `The radius is ${metres(stillRadius, 2)} on average for a still device. ${moving}`),
    html(
      "p",
      { class: "quiet" },
      `That holds with ${percent(1 - delta)} confidence, on average over the site, while the site stays as it was. ` +
        "It is no promise for one room.",
    ),
  ];
  if (isOutdated && !running) {
    lines.push(html("p", { class: "warning" }, "The survey has changed since. Calibrate again to use it."));
  }
  return lines;
}

function showRooms({ survey, calibration }) {
  const errors = calibration.room_errors;
  const poor = poorRooms(errors);
  const rooms = survey.stops.by_room;
  const unchecked = rooms.filter((room) => room.stops === 0).map((room) => room.name);
  setShown("room-quality", calibration.is_certified && rooms.length > unchecked.length);
  const notes = [poor.length && `poor in ${poor.join(", ")}`, unchecked.length && `no stop in ${unchecked.join(", ")}`];
  setText("room-summary", `Rooms: ${notes.filter(Boolean).join("; ") || "none stands out"}`);
  const rows = rooms.map(({ name, stops }) => {
    const error = Object.hasOwn(errors, name) ? `, ${metres(errors[name])} off` : "";
    return row(name, stops ? `${counted(stops, "stop")}${error}` : "not checked", poor.includes(name));
  });
  showChildren(byId("room-errors"), rows);
}

function healthRow(receiver) {
  return row(receiver.title, health(receiver), isUnwell(receiver));
}

function row(name, fact, isTrouble) {
  const item = html("li", isTrouble ? { class: "trouble" } : {});
  item.append(html("span", {}, name), html("small", {}, fact));
  return item;
}
