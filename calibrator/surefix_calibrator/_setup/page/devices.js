// The devices on the Live step: their list, and what can be done with the one that is followed.

import { byId, html, showChildren, svg, update } from "./map/dom.js";
import { counted, metres, onClick, onSubmit, setShown, setText, showList } from "./widgets.js";

const GOOD_RECEIVERS = 4; // with fewer, one wall or body is enough to mislead a fix
const POOR_ROOM = 1.3; // times the mean of the rooms' errors

export class Devices {
  isLabelling = false; // the next tap says where the followed device is
  #page;
  #shownName = null;

  constructor(page) {
    this.#page = page;
    onSubmit("name-form", () => this.#rename(byId("device-name").value.trim()));
    onClick("hide-device", () => {
      page.edit({ do: "hide_device", device: page.followedName, is_hidden: true });
      page.follow(null);
    });
    onClick("label", () => {
      this.isLabelling = !this.isLabelling;
      page.render();
    });
  }

  show(state) {
    const { live, survey } = state;
    const device = this.#page.followedDevice;
    showList(byId("devices"), live.devices, {
      keyOf: ({ name }) => name,
      make: ({ name }) => this.#item(name),
      fill: (item, one) => {
        update(item.querySelector("small"), {}, summary(one));
        update(item.firstChild, { "aria-pressed": one === device });
      },
    });
    showList(byId("hidden-devices"), live.hidden, {
      keyOf: (name) => name,
      make: (name) => {
        const button = html("button", {}, `Show ${name}`);
        button.addEventListener("click", () => this.#page.edit({ do: "hide_device", device: name, is_hidden: false }));
        return button;
      },
    });
    setShown("device-list", live.devices.length + live.hidden.length > 0);
    setShown("device", device);
    setShown("label", device && this.#page.floor);
    update(byId("label"), { "aria-pressed": this.isLabelling });
    if (!device) {
      return;
    }
    if (device.name !== this.#shownName) {
      this.#shownName = device.name;
      byId("device-name").value = device.name;
    }
    setText("device-title", `Name or hide ${device.name}`);
    setShown("hide-device", device.name !== survey.tag);
    showChildren(byId("causes"), causesOfLargeCircle(device, state).map((cause) => html("li", {}, cause)));
  }

  async label(at) {
    const page = this.#page;
    this.isLabelling = false;
    if (await page.post("label", JSON.stringify({ device: page.followedName, floor: page.floorNumber, at }))) {
      page.notify("Noted. Places that you choose can only widen the circles. Improve can shrink them.", "calm");
    }
  }

  async #rename(name) {
    if (await this.#page.edit({ do: "name_device", device: this.#page.followedName, name })) {
      this.#page.follow(name);
    }
  }

  #item(name) {
    const button = html("button", { "aria-label": `Follow ${name}` });
    button.append(html("b", {}, name), " ", html("small"));
    button.addEventListener("click", () => this.#page.follow(name));
    const item = html("li");
    item.append(button);
    return item;
  }
}

/** Return a device's dot, with its circle if it `isFollowed`. The list is empty if it is on another floor. */
export function deviceMark(pen, device, floor, { isFollowed, isTag }) {
  if (!device?.at || (device.floor ?? floor.number) !== floor.number) {
    return [];
  }
  const colour = isFollowed ? "colour-0" : "colour-2";
  const mark = svg("g", { class: `device ${device.certified ? `certified ${colour}` : "uncertified"}` });
  if (isFollowed && device.radius) {
    mark.append(pen.dot("circle", device.at, device.radius * pen.camera.pixelsPerMetre));
  }
  mark.append(pen.dot("dot", device.at, isFollowed ? 6 : 4.5, isTag ? "Your tag" : device.name));
  if (!isFollowed || !device.certified) {
    mark.append(pen.caption(device.at, isFollowed ? "not certified" : device.name));
  }
  return [mark];
}

/** Return the names of the rooms in which the model is clearly worse than in the rest. */
export function poorRooms(errors) {
  const all = Object.values(errors);
  const usual = all.reduce((sum, error) => sum + error, 0) / all.length;
  return Object.keys(errors).filter((room) => errors[room] > POOR_ROOM * usual);
}

function summary({ at, room, radius, certified, age }) {
  const heard = age > 30 ? `, last heard ${age} s ago` : "";
  if (!at) {
    return `no position${heard}`;
  }
  return `${room ? `${room}, ` : ""}${certified ? `within ${metres(radius)}` : "not certified"}${heard}`;
}

function causesOfLargeCircle(device, { live, calibration, survey, packet_advice: packetAdvice }) {
  const certificate = live.certificate ?? {};
  const ignored = Object.entries(certificate.ignored_because ?? {});
  const causes = [
    !calibration.is_certified && "It is not certified yet, so its size is only a guess.",
    device.heard < GOOD_RECEIVERS &&
      `It is heard by only ${counted(device.heard, "receiver")}. Another receiver near here would help most.`,
    device.moving &&
      (certificate.moving_radius
        ? "It is moving, so its signals cannot be averaged."
        : "It is moving, and moving devices get a wider circle, as an allowance, until the walk is done."),
    ...ignored.map(([name, why]) => `The receiver ${name} is ignored (${why}).`),
    certificate.widening > 1 &&
      `Every circle is ${Math.round(100 * (certificate.widening - 1))}% wider, because the site is now harder than ` +
        "when it was measured.",
    poorRooms(calibration.room_errors).includes(device.room) &&
      `${device.room} is a poor room, where the dot is ${metres(calibration.room_errors[device.room])} off on average.`,
    device.name === survey.tag && packetAdvice,
    survey.stops.is_done &&
      survey.stops.done < 2 * survey.stops.later_round.stops &&
      `With only ${survey.stops.done} stops, the circle has to hold nearly the worst of them. Improve adds more.`,
  ].filter(Boolean);
  return causes.length > 0 ? causes : ["Nothing is wrong. More receivers are what would make it smaller."];
}
