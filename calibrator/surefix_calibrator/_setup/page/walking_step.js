// What the three ways to measure share: taps, the countdown, the ring and the warnings.

import { byId, classes } from "./map/dom.js";
import { placeInWords, setShown, setText, showChoice } from "./widgets.js";

const RING_PIXELS = 13;
const BUZZ_MILLISECONDS = 250;

/** A subclass has a `kind` of tap, `firstTool(survey)`, `showProgress(survey)` and `guide(survey, goal)`. */
export class WalkingStep {
  tool = null; // "walk", "spot" or "correct"
  isSurvey = false;
  #wasStanding = false;
  #told = new Set(); // the warnings that the user has been shown

  constructor(page, corrections) {
    this.page = page;
    this.corrections = corrections;
  }

  /** Fill in the controls, and return what to tell the user. */
  show({ survey }) {
    if (this.tool === null) {
      this.tool = this.firstTool(survey);
      survey.pieces.forEach((piece) => this.#told.add(piece.name + piece.warning));
    }
    const isCorrecting = this.tool === "correct";
    const isReady = survey.tag !== null && Boolean(this.page.floor?.is_scaled);
    const goal = survey.goals[this.kind];
    const seconds = this.#secondsToStand(survey);
    const isFinished = this.kind === "stop" && !goal;

    showChoice("walk-tool", this.tool);
    setShown("spot-choice", this.isSurvey);
    setText("walk-choice", this.kind === "stop" ? "Stop at a ring" : "Walk");
    setShown("walk-buttons", isReady && !isCorrecting && !isFinished);
    setText("arrive", this.kind === "spot" ? "Record at the ring" : "I am at the ring");
    byId("arrive").disabled = !goal || seconds > 0 || this.page.link.unsent.length > 0;
    setText("pause", this.kind === "check" && survey.check.is_done ? "Finish" : "Pause");
    setShown("pause", this.kind !== "stop");
    byId("pause").disabled = !this.#isWalking(survey) && seconds === 0;
    byId("skip").disabled = !goal;
    setShown("restart", !this.isSurvey && this.#pieces(survey).length > 0);
    setText("restart", this.kind === "stop" ? "Start the stops again" : "Start the walk again");
    setText("lag", lagInWords(survey.timing));
    this.corrections.show(this.#pieces(survey), isCorrecting);
    this.showProgress(survey);
    this.#alert(survey, seconds);

    if (!isReady) {
      return survey.tag === null ? "First choose your tag, under Tag." : "First give this floor a size, under Plan.";
    }
    if (isCorrecting) {
      return this.corrections.guide;
    }
    if (seconds > 0) {
      byId("guide").classList.add("standing");
      return `Stand still for ${seconds} s.`;
    }
    return this.guide(survey, goal);
  }

  sketch(pen, { survey }, floor) {
    const shapes = [];
    for (const piece of this.#pieces(survey).filter((one) => one.floor === floor.number)) {
      const isChosen = piece.name === this.corrections.chosen;
      const look = classes({ piece: true, check: piece.kind === "check", warned: piece.warning, chosen: isChosen });
      shapes.push(piece.is_leg ? pen.line(look, [piece.start, piece.end]) : pen.dot(look, piece.end, 4));
      if (isChosen && piece.is_leg) {
        shapes.push(pen.dot(look, piece.end, 4, "The end of the leg"));
      }
    }
    if (this.tool === "correct") {
      return shapes;
    }
    const unsent = this.page.link.unsent.filter((edit) => edit.do === "tap" && edit.floor === floor.number);
    const isHere = this.#isWalking(survey) && survey.last.floor === floor.number;
    const trail = [...(isHere ? [survey.last.at] : []), ...unsent.map((edit) => edit.at)];
    const goal = survey.goals[this.kind];
    if (goal?.floor === floor.number) {
      shapes.push(pen.line("route", [...trail, goal.at]), pen.dot("ring", goal.at, RING_PIXELS, "The ring"));
    }
    return [...shapes, ...trail.map((place) => pen.dot("here", place, 6, "You"))];
  }

  tap(place) {
    if (this.tool === "correct") {
      this.corrections.tap(place);
    } else {
      this.#mark(this.page.floorNumber, place);
    }
  }

  arrive() {
    const goal = this.page.link.state.survey.goals[this.kind];
    this.#mark(goal.floor, goal.at);
    this.page.lookAt(goal.floor);
  }

  useTool(tool) {
    this.leave();
    this.tool = tool;
    this.page.render();
  }

  /** Pause the walk. Otherwise its next leg would span whatever the user did on another screen. */
  leave() {
    if (this.page.link.state.survey.is_walking || this.page.link.unsent.length > 0) {
      this.page.edit({ do: "pause" });
    }
  }

  where(goal) {
    const room = goal.room ? ` in ${goal.room}` : "";
    const floor = this.page.link.state.survey.floors.length > 1 ? ` on floor ${goal.floor}` : "";
    return `${room}${floor} (${placeInWords(goal.at)})`;
  }

  /** Return how to get to the goal, for one who taps at each turn. */
  walkTo(survey, goal) {
    if (goal.floor !== this.page.floorNumber) {
      return `Go to floor ${goal.floor}, and show it with the buttons below the plan. Do not tap on the stairs.`;
    }
    if (!this.#isWalking(survey) || survey.last.floor !== goal.floor) {
      return `Go to the ring${this.where(goal)}. Tap where you are as you set off from it.`;
    }
    return `Walk to the ring${this.where(goal)}. Tap where you are at each turn, and as you get there.`;
  }

  #mark(floor, at) {
    this.page.edit({ do: "tap", kind: this.kind, floor, at });
    // Only a secure page may keep the screen on. Nothing is lost if it sleeps.
    navigator.wakeLock?.request("screen").catch(() => {});
  }

  owns(piece) {
    return piece.kind === this.kind;
  }

  #pieces(survey) {
    return survey.pieces.filter((piece) => this.owns(piece));
  }

  #isWalking(survey) {
    return survey.is_walking && survey.last?.kind === this.kind;
  }

  #secondsToStand(survey) {
    const { state, stateAt } = this.page.link;
    const left = state.seconds_to_stand - (performance.now() - stateAt) / 1000;
    return survey.last?.kind === this.kind ? Math.max(Math.ceil(left), 0) : 0;
  }

  /** Buzz at the end of a countdown and at a new warning, because the user is not looking at the phone. */
  #alert(survey, seconds) {
    let hasNews = this.#wasStanding && seconds === 0;
    this.#wasStanding = seconds > 0;
    for (const { name, warning } of this.#pieces(survey)) {
      if (warning && !this.#told.has(name + warning)) {
        this.#told.add(name + warning);
        this.page.notify(`${name}: ${warning}`);
        hasNews = true;
      }
    }
    if (hasNews && navigator.userActivation?.hasBeenActive) {
      navigator.vibrate?.(BUZZ_MILLISECONDS);
    }
  }
}

function lagInWords({ averaging }) {
  if (averaging === 0) {
    return "This feed is taken to report each reading as it is heard. If it sends averages, say over how long.";
  }
  return (
    `This feed is taken to send averages over ${averaging} s, and that is allowed for. ` +
    "Spots teach it best; if you walk, go slowly. Save an empty field for the feed's usual figure."
  );
}
