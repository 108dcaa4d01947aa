// The page: which step and floor are showing, and what every step shares.
// A step has a `title`, `isDone(state)`, `show(state)`, and `next(state)` for the name of the step after it.
// It may also have `sketch(pen, state, floor)`, `floorToDraw(floor)`, `tap(place)`, `takesTaps` and `leave()`.

import { deviceMark } from "./devices.js";
import { Link } from "./link.js";
import { LiveStep } from "./live_step.js";
import { byId, html, showChildren, update } from "./map/dom.js";
import { PlanStep } from "./plan_step.js";
import { PlanView } from "./plan_view.js";
import { ReceiversStep, showNewReceivers } from "./receivers_step.js";
import { TagStep } from "./tag_step.js";
import { walkSteps } from "./walk_steps.js";
import { counted, metres, numberIn, onClick, onSubmit, setShown, setText, showList } from "./widgets.js";

const NOTICE_MILLISECONDS = 9000;
const TICK_MILLISECONDS = 250; // for a countdown
const MEASURING_STEPS = ["stops", "check", "survey"]; // they share the tab "Certify"
const EDITS_IN_WORDS = {
  choose_tag: "tag",
  set_averaging: "lag",
  set_size: "size",
  set_picture: "plan",
  set_scale: "scale",
  set_origin: "0, 0",
  set_rooms_only: "area",
  set_georeference: "georeference",
  delete_floor: "deletion",
  add_room: "room",
  change_room: "room change",
  turn_picture: "turn",
  line_up_picture: "new plan",
  import_site: "import",
  place_receiver: "receiver",
  remove_receiver: "removal",
  leave_out_receiver: "leaving out",
  measure_again: "measuring again",
  hide_device: "hiding",
  improve: "more rings",
  restart: "restart",
  tap: "tap",
  skip: "skip",
  move: "move",
  delete: "deletion",
};

class Page {
  floorNumber = null;
  #stepName = null;
  #followed = null; // a device's name, or null for the tag
  #noticeTimer;

  constructor() {
    this.link = new Link({
      query: () => ({
        floor: this.floorNumber ?? 0,
        search: byId("device-search").value,
        selected: this.#followed ?? "",
      }),
      onChange: () => this.render(),
      onRefusal: (message) => this.notify(message),
      onNotes: (notes) => setText("import-notes", notes.join(" ")),
    });
    this.view = new PlanView({ onTap: (place) => this.#tap(place, false), onChange: () => this.render() });
    this.steps = {
      tag: new TagStep(this),
      plan: new PlanStep(this),
      receivers: new ReceiversStep(this),
      ...walkSteps(this),
      live: new LiveStep(this),
    };
    for (const button of document.querySelectorAll("[data-step]")) {
      button.addEventListener("click", () => this.goTo(button.dataset.step));
    }
    onClick("next", () => this.goTo(this.step.next(this.link.state)));
    onClick("undo", () => this.edit({ do: "undo" }));
    onSubmit("place-form", () => this.#tap([numberIn("place-x"), numberIn("place-y")], true));
    setInterval(() => this.link.state?.seconds_to_stand && this.render(), TICK_MILLISECONDS);
    document.addEventListener("visibilitychange", () => this.link.refresh());
  }

  get step() {
    return this.steps[this.#stepName];
  }

  /** The floor that is showing. It is undefined until that floor has a plan or a size. */
  get floor() {
    return this.link.state.survey.floors.find((floor) => floor.number === this.floorNumber);
  }

  get followedName() {
    return this.#followed ?? this.link.state.survey.tag;
  }

  get followedDevice() {
    return this.#deviceNamed(this.followedName);
  }

  get tagDevice() {
    return this.#deviceNamed(this.link.state.survey.tag);
  }

  /** Show this device's circle, and what the receivers hear of it. With null, the tag's. */
  follow(name) {
    this.#followed = name;
    this.link.refresh();
  }

  #deviceNamed(name) {
    const device = this.link.state.live.devices.find((one) => one.name.toLowerCase() === name?.toLowerCase());
    // Without news, the last fix must not go on looking certified.
    if (device && this.link.trouble) {
      Object.assign(device, { certified: false, reason: "not live" });
    }
    return device;
  }

  edit(edit) {
    this.notify("");
    return this.link.edit(edit);
  }

  post(path, body, query) {
    this.notify("");
    return this.link.post(path, body, query);
  }

  notify(message, look = "") {
    byId("notice").className = look;
    setText("notice", message);
    clearTimeout(this.#noticeTimer);
    this.#noticeTimer = setTimeout(() => setText("notice", ""), NOTICE_MILLISECONDS);
  }

  lookAt(floorNumber) {
    this.floorNumber = floorNumber;
    this.render();
    this.link.refresh();
  }

  render() {
    const { state } = this.link;
    this.#showTrouble();
    if (state === null) {
      return;
    }
    this.floorNumber ??= state.survey.last?.floor ?? state.survey.floors[0]?.number ?? 0;
    this.#stepName ??= this.#firstStepName(state);
    const main = document.querySelector("main");
    main.hidden = false;
    update(main, { "aria-busy": this.link.unsent.length > 0 });
    this.#showSteps(state);
    this.#showHearing(state);
    this.#showCalibration(state);
    showNewReceivers(this, state);
    byId("guide").classList.remove("standing");
    setText("guide", this.step.show(state));
    this.#showFloor(state);
  }

  /** Return the step to open at: the same one after a reload, Live on a later visit, or else the first to do. */
  #firstStepName(state) {
    const asked = Object.keys(this.steps).find((name) => location.hash === `#${name}`);
    const isLaterVisit = state.calibration.is_certified && !state.calibration.is_void;
    const steps = ["tag", "plan", ...(state.survey.has_model ? [] : ["receivers"]), "stops"];
    const name = asked ?? (isLaterVisit ? null : steps.find((one) => !this.steps[one].isDone(state))) ?? "live";
    history.replaceState(null, "", `#${name}`);
    return name;
  }

  goTo(name) {
    history.replaceState(null, "", `#${name}`);
    if (this.link.state === null || name === this.#stepName) {
      return;
    }
    this.notify("");
    this.step.leave?.();
    this.#stepName = name;
    scrollTo(0, 0);
    this.lookAt(this.floor?.number ?? this.link.state.survey.floors[0]?.number ?? 0);
  }

  #tap(place, isTyped) {
    this.step.tap?.(place, isTyped);
    this.render();
  }

  #showTrouble() {
    const { trouble, unsent, state } = this.link;
    const kept = unsent.length ? `${counted(unsent.length, "tap")} will be sent when it is back.` : "Trying again.";
    setText("trouble", trouble ? `${trouble} ${kept}` : state?.problem);
  }

  #showCalibration({ calibration, live, survey, packet_advice: packetAdvice }) {
    const { running, milestones } = calibration;
    setShown("calibration", running);
    if (running) {
      setText("stage", running.certifies ? `Calibrating: ${running.stage.toLowerCase()}` : "Working out a first dot");
      byId("calibration-share").value = running.share;
    }
    const added = survey.stops.unringed_square_metres;
    const cautions = [
      calibration.failure,
      calibration.is_void && "A receiver or the plan has moved, so no fix is published until the next calibration.",
      added &&
        `The site has grown by ${added} m² since the stops began, and the promise does not cover the new part. ` +
          "To include it, start the stops again under Certify.",
      ...calibration.plan_warnings.map((warning) => `Check the plan: ${warning}`),
      packetAdvice,
    ];
    showChildren(byId("cautions"), cautions.filter(Boolean).map((words) => html("li", { class: "warning" }, words)));
    const radii = milestones.map((one) => `${metres(one.still_radius, 2)} on ${counted(one.stops, "stop")}`);
    const guess = !calibration.is_certified && live.certificate && this.tagDevice?.radius;
    setText("radii", guess ? `Radius: ${metres(guess)}, a guess until the stops are done.` : radiiInWords(radii));
  }

  #showSteps(state) {
    const isMeasuring = MEASURING_STEPS.includes(this.#stepName);
    for (const button of document.querySelectorAll("[data-step]")) {
      const name = button.dataset.step;
      const isCurrent = button.id === "certify" ? isMeasuring : name === this.#stepName;
      button.classList.toggle("done", this.steps[name].isDone(state));
      button.ariaCurrent = isCurrent ? "step" : null;
    }
    for (const section of document.querySelectorAll("[data-steps]")) {
      section.hidden = !section.dataset.steps.split(" ").includes(this.#stepName);
    }
    const next = this.steps[this.step.next(state)];
    setShown("footer", next);
    setText("next", `Next: ${next?.title}`);
    byId("next").classList.toggle("main", this.step.isDone(state));
    byId("undo").disabled = !state.undoable;
    setText("undo", `Undo ${EDITS_IN_WORDS[state.undoable] ?? ""}`.trim());
  }

  #showHearing({ broker, hearing, survey, fewest_receivers: fewest }) {
    const count = Object.keys(hearing).length;
    let words = survey.tag === null ? "No tag chosen" : `Tag heard by ${counted(count, "receiver")}`;
    if (survey.tag !== null && count < fewest) {
      words = count === 0 ? "Tag not heard" : `Tag heard by only ${counted(count, "receiver")}`;
    }
    setText("hearing", broker.problem ? "No broker" : words);
    byId("hearing").classList.toggle("trouble", Boolean(broker.problem) || (survey.tag !== null && count < fewest));
  }

  #showFloor(state) {
    const { floor, step } = this;
    const { floors } = state.survey;
    const hasChoice = floors.some((other) => other !== floor);
    setShown("drawing", step.sketch && (floor || hasChoice));
    for (const id of ["viewport", "legend", "zoom-in", "zoom-out"]) {
      setShown(id, floor);
    }
    setShown("typed-place", step.tap && step.takesTaps !== false && floor?.is_scaled && !floor.replacement);
    showList(byId("floors"), hasChoice ? floors : [], {
      keyOf: ({ number }) => String(number),
      make: ({ number }) => {
        const button = html("button", {}, `Floor ${number}`);
        button.addEventListener("click", () => this.lookAt(number));
        return button;
      },
      fill: (button, { number }) => update(button, { "aria-pressed": number === this.floorNumber }),
    });
    if (floor && step.sketch) {
      const drawn = step.floorToDraw?.(floor) ?? floor;
      const device = drawn.is_scaled ? this.followedDevice : null;
      const look = { isFollowed: true, isTag: device === this.tagDevice };
      this.view.draw(drawn, (pen) => [...deviceMark(pen, device, drawn, look), ...step.sketch(pen, state, drawn)]);
    }
  }
}

function radiiInWords(radii) {
  return radii.length > 0 ? `Certified radius: ${radii.join(", then ")}.` : "";
}

new Page().link.pollForEver();
