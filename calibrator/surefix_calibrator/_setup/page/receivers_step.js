// Step 3: where the receivers are, how they are doing, and what a new, moved or renamed one calls for.

import { byId, classes, html, update } from "./map/dom.js";
import { counted, onClick, setShown, showList } from "./widgets.js";

export class ReceiversStep {
  title = "Receivers";
  #chosen = null; // the id of the receiver that the user picked from the list
  #newPlace = null; // a tap for a receiver that was measured elsewhere, until the user says why

  constructor(page) {
    this.page = page;
    onClick("receiver-moved", () => {
      page.edit({ do: "measure_again", moved: this.#chosen });
      if (this.#newPlace) {
        this.#place(this.#chosen, this.#newPlace);
      }
    });
    onClick("receiver-corrected", () => this.#place(this.#chosen, this.#newPlace));
    onClick("receiver-removed", () => page.edit({ do: "remove_receiver", id: this.#chosen }));
  }

  isDone({ receivers, fewest_receivers: fewest }) {
    return receivers.filter((one) => one.at).length >= fewest && !receivers.some(needsDecision);
  }

  next({ survey }) {
    return survey.has_model ? "stops" : "survey";
  }

  leave() {
    this.#chosen = null;
    this.#newPlace = null;
  }

  /** Fill in the controls, and return what to tell the user. */
  show(state) {
    const { receivers, survey, calibration } = state;
    const chosen = receivers.find((one) => one.id === this.#chosen);
    const current = this.#current(state);
    showList(byId("receivers"), receivers, {
      keyOf: (receiver) => receiver.id,
      make: (receiver) => this.#item(receiver.id),
      fill: (item, receiver) => {
        update(item.querySelector("b"), {}, receiver.title);
        update(item.querySelector("small"), {}, `${receiver.at ? "" : "not on the plan; "}${health(receiver)}`);
        update(item.firstChild, { "aria-pressed": receiver === current });
      },
    });
    setShown("receiver-moved", chosen && survey.last && !chosen.is_new);
    setShown("receiver-corrected", this.#newPlace);
    setShown("receiver-removed", chosen?.at && !this.#newPlace);

    if (!this.page.floor?.is_scaled) {
      return "First give this floor a plan or a size, under Plan.";
    }
    if (this.#newPlace) {
      return `Has ${current.title} moved since you measured? If so, the stops have to be done again.`;
    }
    if (current) {
      return `Tap where the receiver ${current.title} is. If you do not know, go on without it.`;
    }
    if (receivers.some(needsDecision)) {
      return "There is a new receiver. Say below what to do with it.";
    }
    if (!survey.floors.some((floor) => floor.rooms.length > 0)) {
      return "A dot without a survey needs rooms too. Draw them under Plan.";
    }
    if (!this.isDone(state)) {
      return `A dot without a survey needs ${counted(state.fewest_receivers, "receiver")} on the plan.`;
    }
    if (calibration.is_certified && !calibration.is_void) {
      return "Every receiver is on the plan. Choose one below to move it.";
    }
    if (!calibration.can_export) {
      return "Every receiver is on the plan. Go on to the stops, which are then calibrated on another computer.";
    }
    return this.page.tagDevice
      ? "That dot is your tag. It is not yet certified: go on to the stops to find out how wrong it can be."
      : "Every receiver is on the plan. Working out where you are…";
  }

  sketch(pen, state, floor) {
    const draft = this.#newPlace ? [pen.dot("draft", this.#newPlace, 7)] : [];
    return [...receiverMarks(pen, state, floor, this.#current(state)), ...draft];
  }

  tap(place) {
    const { state } = this.page.link;
    const current = this.#current(state);
    if (!current) {
      this.page.notify("First choose a receiver from the list.");
    } else if (current.at && state.survey.last) {
      this.#newPlace = place;
    } else {
      this.#place(current.id, place);
    }
  }

  /** The receiver that a tap places: the chosen one, or else the first that has no place yet. */
  #current({ receivers }) {
    const isOnItsWay = (receiver) => this.page.link.unsent.some((edit) => edit.id === receiver.id);
    const waiting = receivers.filter((one) => !one.at && !one.is_new && !isOnItsWay(one));
    return receivers.find((one) => one.id === this.#chosen) ?? waiting[0];
  }

  #place(id, at) {
    this.leave();
    this.page.edit({ do: "place_receiver", id, floor: this.page.floorNumber, at });
  }

  #item(id) {
    const button = html("button");
    button.append(html("b"), " ", html("small"));
    button.addEventListener("click", () => {
      this.#chosen = this.#chosen === id ? null : id;
      this.#newPlace = null;
      this.page.render();
    });
    const item = html("li");
    item.append(button);
    return item;
  }
}

/** Return a square for each receiver on the floor, with the level at which it hears the selected device. */
export function receiverMarks(pen, { receivers }, floor, current = null) {
  const here = receivers.filter((receiver) => receiver.floor === floor.number);
  return here.map((receiver) => {
    const look = classes({ receiver: true, trouble: isUnwell(receiver), chosen: receiver === current });
    return pen.square(look, receiver.at, receiver.rssi ?? "", `Receiver ${receiver.title}: ${health(receiver)}`);
  });
}

/** Return a few words on how the receiver is doing. */
export function health(receiver) {
  if (receiver.is_silent) {
    return "silent";
  }
  if (receiver.is_new) {
    return "new, and not in use";
  }
  return receiver.trouble ?? (receiver.rssi === null ? "does not hear the device" : `${receiver.rssi} dBm`);
}

/** Return whether the receiver is silent, or the gateway has found a fault in it. */
export function isUnwell(receiver) {
  return receiver.is_silent || receiver.trouble !== null;
}

/** Ask about each receiver that is new since the measuring. Every step shows this. */
export function showNewReceivers(page, { receivers, survey }) {
  const gone = receivers.filter((receiver) => receiver.is_silent && !receiver.is_new);
  const hasPlaces = receivers.some((receiver) => receiver.at);
  const needs = measuringInWords(hasPlaces);
  showList(byId("new-receivers"), receivers.filter(needsDecision), {
    keyOf: (receiver) => JSON.stringify([receiver.id, gone.map((one) => one.id), needs, survey.tag]),
    make: ({ id, title }) => {
      const choice = (words, edit, step = null) => {
        const button = html("button", {}, words);
        button.addEventListener("click", async () => (await page.edit(edit)) && step && page.goTo(step));
        return button;
      };
      const choices = html("div", { class: "row" });
      choices.append(
        ...gone.map((old) => choice(`It is ${old.title}, renamed`, { do: "rename_receiver", id, was: old.id })),
        choice("Measure again with it", { do: "measure_again" }, hasPlaces ? "receivers" : "survey"),
        choice("Leave it out", { do: "leave_out_receiver", id }),
      );
      const renaming = gone.length > 0 ? " A receiver that was only renamed needs nothing." : "";
      const item = html("li", { class: "warning" });
      const words = `The receiver ${title} is new, and is not used. It needs ${needs}.${renaming}`;
      item.append(html("p", {}, words), choices);
      return item;
    },
  });
}

/** Ask about each receiver that the gateway finds changed since the measuring. */
export function showMovedReceivers(page, { receivers, survey }) {
  const changed = survey.last ? receivers.filter((receiver) => receiver.may_have_moved) : [];
  showList(byId("moved-receivers"), changed, {
    keyOf: (receiver) => JSON.stringify([receiver.id, receiver.trouble, receiver.at]),
    make: ({ id, title, trouble, at }) => {
      const words =
        `The receiver ${title} ${trouble}. If it was moved, put it back, or measure again with it where it is now. ` +
        `That takes ${measuringInWords(at)}.`;
      const button = html("button", {}, `Measure again for ${title}`);
      button.addEventListener("click", async () => {
        if (await page.edit({ do: "measure_again", moved: id })) {
          page.goTo(at ? "receivers" : "survey");
        }
      });
      const item = html("li", { class: "warning" });
      item.append(html("p", {}, words), button);
      return item;
    },
  });
}

function measuringInWords(hasPlaces) {
  return hasPlaces ? "a tap on the plan and new stops" : "a new survey and new stops";
}

function needsDecision(receiver) {
  return receiver.is_new && !receiver.is_left_out && !receiver.is_silent;
}
