// Step 1: what is talking on the broker, and which tag the user carries.

import { byId, html, update } from "./map/dom.js";
import { counted, onSubmit, setText, showList } from "./widgets.js";

export class TagStep {
  title = "Tag";

  constructor(page) {
    this.page = page;
    byId("device-search").addEventListener("input", () => page.link.refresh());
    onSubmit("tag-form", () => this.#choose(byId("tag-name").value));
  }

  isDone({ survey }) {
    return survey.tag !== null;
  }

  next() {
    return "plan";
  }

  /** Fill in the controls, and return what to tell the user. */
  show({ broker, census, survey, receivers, packet_rate: rate, fewest_receivers: fewest }) {
    const titles = new Map(receivers.map((receiver) => [receiver.id, receiver.title]));
    const titleOf = (id) => titles.get(id) ?? id;
    setText("packet-rate", rate ? `${rate.toFixed(1)} a second, at the receiver that gets most` : "Not measured yet");
    setText("broker", broker.problem ? `${broker.address}: ${broker.problem}` : `${broker.address}, connected`);
    setText("feeds", census.feeds.join(", ") || `None is talking. Listening for surefix, ${broker.feeds.join(", ")}`);
    setText("receiver-names", census.receivers.map(titleOf).join(", ") || "None yet");
    setText("unlisted", census.unlisted ? `${census.unlisted} more are heard. Search to find one.` : "");
    showList(byId("tags"), census.devices, {
      keyOf: (device) => device.name,
      make: (device) => this.#deviceItem(device.name),
      fill: (item, device) => {
        const loudest = `${titleOf(device.loudest)}, ${device.rssi} dBm`;
        const heard = `${counted(device.receivers, "receiver")}; loudest at ${loudest}`;
        update(item.querySelector("small"), {}, heard);
        update(item.firstChild, { "aria-pressed": device.name === survey.tag });
      },
    });

    if (broker.problem) {
      return "The broker cannot be used. If need be, start Surefix again with another --broker or --username.";
    }
    if (census.receivers.length === 0) {
      return "Listening. Check that your receivers publish to this broker, and that the tag is switched on.";
    }
    if (survey.tag === null) {
      return "Choose the tag that you will carry. If in doubt, hold it next to a receiver: it will be loudest there.";
    }
    if (census.receivers.length < fewest) {
      const few = counted(census.receivers.length, "receiver");
      return `You carry ${survey.tag}. Only ${few} reported, and a good fix needs ${fewest}.`;
    }
    return `You carry ${survey.tag}. Carry it as it will be carried later, and go on to the plan.`;
  }

  #deviceItem(name) {
    const button = html("button");
    button.append(html("b", {}, name), " ", html("small"));
    button.addEventListener("click", () => this.#choose(name));
    const item = html("li");
    item.append(button);
    return item;
  }

  #choose(name) {
    this.page.edit({ do: "choose_tag", name });
  }
}
