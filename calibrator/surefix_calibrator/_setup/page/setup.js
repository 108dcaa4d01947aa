// The page: which step and floor are showing, and what every step shares.
// A step has a `title`, `isDone(state)` and `show(state)`.
// It may also have `sketch(pen, state, floor)`, `tap(place)` and `leave()`.

import { Link } from "./link.js";
import { LiveStep } from "./live_step.js";
import { byId, html, update } from "./map/dom.js";
import { PlanStep } from "./plan_step.js";
import { PlanView } from "./plan_view.js";
import { TagStep } from "./tag_step.js";
import { walkSteps } from "./walk_steps.js";
import { counted, numberIn, onClick, onSubmit, setShown, setText, showList } from "./widgets.js";

const NOTICE_MILLISECONDS = 9000;
const TICK_MILLISECONDS = 250; // for a countdown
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
  tap: "tap",
  skip: "skip",
  move: "move",
  delete: "deletion",
};

class Page {
  floorNumber = null;
  #stepName = null;
  #noticeTimer;

  constructor() {
    this.link = new Link({
      query: () => ({ floor: this.floorNumber ?? 0, search: byId("device-search").value }),
      onChange: () => this.render(),
      onRefusal: (message) => this.notify(message),
    });
    this.view = new PlanView({ onTap: (place) => this.#tap(place, false), onChange: () => this.render() });
    this.steps = { tag: new TagStep(this), plan: new PlanStep(this), ...walkSteps(this), live: new LiveStep(this) };
    for (const button of byId("steps").children) {
      button.addEventListener("click", () => this.#goTo(button.dataset.step));
    }
    onClick("next", () => this.#goTo(this.#nextName));
    onClick("undo", () => this.edit({ do: "undo" }));
    onSubmit("place-form", () => this.#tap([numberIn("place-x"), numberIn("place-y")], true));
    setInterval(() => this.link.state?.seconds_to_stand && this.render(), TICK_MILLISECONDS);
    document.addEventListener("visibilitychange", () => this.link.refresh());
  }

  get step() {
    return this.steps[this.#stepName];
  }

  /** Undefined for a floor that is yet to be given a plan or a size. */
  get floor() {
    return this.link.state.survey.floors.find((floor) => floor.number === this.floorNumber);
  }

  edit(edit) {
    this.notify("");
    return this.link.edit(edit);
  }

  post(path, body) {
    this.notify("");
    return this.link.post(path, body);
  }

  notify(message) {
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
    byId("guide").classList.remove("standing");
    setText("guide", this.step.show(state));
    this.#showFloor(state);
  }

  get #nextName() {
    const names = Object.keys(this.steps);
    return names[names.indexOf(this.#stepName) + 1];
  }

  /** After a reload, the step that was showing. Otherwise the first that is not done. */
  #firstStepName(state) {
    const names = Object.keys(this.steps);
    const asked = names.find((name) => location.hash === `#${name}`);
    const name = asked ?? names.find((one) => !this.steps[one].isDone(state)) ?? "live";
    history.replaceState(null, "", `#${name}`);
    return name;
  }

  #goTo(name) {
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

  #showSteps(state) {
    for (const button of byId("steps").children) {
      const name = button.dataset.step;
      button.classList.toggle("done", this.steps[name].isDone(state));
      button.ariaCurrent = name === this.#stepName ? "step" : null;
    }
    for (const section of document.querySelectorAll("[data-steps]")) {
      section.hidden = !section.dataset.steps.split(" ").includes(this.#stepName);
    }
    setShown("footer", this.#nextName);
    setText("next", `Next: ${this.steps[this.#nextName]?.title}`);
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
    setShown("typed-place", step.tap && floor?.is_scaled);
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
      this.view.draw(floor, (pen) => step.sketch(pen, state, floor));
    }
  }
}

new Page().link.pollForEver();
