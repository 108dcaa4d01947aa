// Steps 3 and 4, the survey and the check walk. They share their controls, and differ in who picks the way.

import { Corrections } from "./corrections.js";
import { byId, classes } from "./map/dom.js";
import {
  counted, numberIn, onChoice, onClick, onSubmit, percent, placeInWords, setShown, setText, showChoice,
} from "./widgets.js";

const RING_PIXELS = 13;
const BUZZ_MILLISECONDS = 250;

/** The two steps, with their controls connected to whichever is showing. */
export function walkSteps(page) {
  const corrections = new Corrections(page, {
    onChoose: () => (page.step.tool = "correct"),
    onRedo: (kind) => (page.step.tool = kind === "spot" ? "spot" : "walk"),
  });
  onChoice("walk-tool", (tool) => page.step.useTool(tool));
  onClick("arrive", () => page.step.arrive());
  onClick("walk-on", () => page.edit({ do: "walk_on" }));
  onClick("pause", () => page.edit({ do: "pause" }));
  onClick("skip", () => page.edit({ do: "skip", kind: page.step.kind }));
  onSubmit("lag-form", () => page.edit({ do: "set_averaging", seconds: numberIn("averaging") }));
  return { survey: new SurveyStep(page, corrections), check: new CheckStep(page, corrections) };
}

class WalkingStep {
  tool = null; // "walk", "spot" or "correct"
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
    const isWaiting = this.#isWalking(survey) && survey.last.is_waiting;

    showChoice("walk-tool", this.tool);
    setShown("walk-buttons", isReady && !isCorrecting);
    setShown("arrive", !isWaiting);
    setText("arrive", this.kind === "spot" ? "Record at the ring" : "I am at the ring");
    byId("arrive").disabled = !goal || seconds > 0 || this.page.link.unsent.length > 0;
    setShown("walk-on", isWaiting);
    byId("walk-on").disabled = seconds > 0;
    byId("pause").disabled = !this.#isWalking(survey) && seconds === 0;
    setShown("skip", this.kind === "check" || goal?.is_redo);
    byId("skip").disabled = isWaiting;
    setText("lag", lagInWords(survey.timing));
    this.corrections.show(this.#pieces(survey), isCorrecting);
    this.showProgress(survey);
    this.#alert(survey, seconds);

    if (!isReady) {
      return survey.tag === null ? "First choose your tag, in step 1." : "First give this floor a size, in step 2.";
    }
    if (isCorrecting) {
      return this.corrections.guide;
    }
    if (seconds > 0) {
      byId("guide").classList.add("standing");
      return `Stand still for ${seconds} s.`;
    }
    return isWaiting ? `Press Walk on as you set off. Next is the ring${this.where(goal)}.` : this.guide(survey, goal);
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

  /** A walk must not go on unseen, or its next leg would span whatever the user did meanwhile. */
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

  /** How to get to the goal, for one who taps at each turn. */
  walkTo(survey, goal) {
    if (goal.floor !== this.page.floorNumber) {
      return `Go to floor ${goal.floor}, and show it with the buttons below the plan. Do not tap on the stairs.`;
    }
    if (!this.#isWalking(survey) || survey.last.floor !== goal.floor) {
      const moment = goal.is_stop ? "get there" : "set off from it";
      return `Go to the ring${this.where(goal)}. Tap where you are as you ${moment}.`;
    }
    const then = goal.is_stop ? ", and stop there" : "";
    return `Walk to the ring${this.where(goal)}${then}. Tap where you are at each turn, and as you get there.`;
  }

  #mark(floor, at) {
    this.page.edit({ do: "tap", kind: this.kind, floor, at });
    // Only a secure page may keep the screen on. Nothing is lost if it sleeps.
    navigator.wakeLock?.request("screen").catch(() => {});
  }

  #pieces(survey) {
    return survey.pieces.filter((piece) => (piece.kind === "check") === (this.kind === "check"));
  }

  #isWalking(survey) {
    return survey.is_walking && survey.last?.kind === this.kind;
  }

  #secondsToStand(survey) {
    const { state, stateAt } = this.page.link;
    const left = state.seconds_to_stand - (performance.now() - stateAt) / 1000;
    return survey.last?.kind === this.kind ? Math.max(Math.ceil(left), 0) : 0;
  }

  /** The user is looking at the room, so news comes with a buzz. */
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

class SurveyStep extends WalkingStep {
  title = "Survey";

  get kind() {
    return this.tool === "spot" ? "spot" : "walk";
  }

  isDone({ survey }) {
    return survey.is_surveyed;
  }

  /** A feed that averages blurs a walk over many metres. */
  firstTool(survey) {
    const used = survey.pieces.findLast((piece) => piece.kind !== "check")?.kind;
    const walking = survey.is_walking && survey.last?.kind === "walk" ? "walk" : null;
    return walking ?? used ?? (survey.timing.averaging > 0 ? "spot" : "walk");
  }

  showProgress(survey) {
    setShown("spot-choice", true);
    byId("progress").value = survey.covered;
    setText("progress-words", `${percent(survey.covered)} covered, worth ${counted(survey.spots, "spot")}`);
    let readiness = `Cover ${percent(survey.covered_wanted)}, and then do the check walk to certify.`;
    if (survey.is_surveyed) {
      readiness = "The survey is enough. The check walk will certify it.";
    } else if (survey.spots_missing) {
      readiness = `It needs ${counted(survey.spots_missing, "more spot")} at least. ${readiness}`;
    }
    setText("readiness", readiness);
  }

  guide(survey, goal) {
    if (survey.is_surveyed && !goal?.is_redo) {
      return "The survey is done. Go on to the check walk, or survey more for a smaller circle.";
    }
    if (!goal) {
      return "Everything is covered, but the survey is still short. Go on, between the places where you have been.";
    }
    if (this.kind === "spot") {
      const stand = `Tap where you are, and stay there for ${survey.timing.spot} s.`;
      return `Go to the ring${this.where(goal)}, or near it. ${stand}`;
    }
    return this.walkTo(survey, goal);
  }

  sketch(pen, state, floor) {
    return [pen.cells("covered", floor.covered, floor.cell_size), ...super.sketch(pen, state, floor)];
  }
}

class CheckStep extends WalkingStep {
  title = "Check walk";
  kind = "check";

  isDone({ survey }) {
    return survey.check.is_done;
  }

  firstTool() {
    return "walk";
  }

  showProgress({ check }) {
    const stops = Math.min(check.stops / check.stops_wanted, 1);
    const left = `About ${counted(Math.max(Math.round(check.seconds_left / 60), 1), "minute")} to go.`;
    setShown("spot-choice", false);
    byId("progress").value = (stops + check.walked) / 2;
    const walked = `${Math.floor(100 * check.walked)}% of the walking`;
    setText("progress-words", `${check.stops} of ${check.stops_wanted} stops, ${walked}`);
    const why = "The route is random, so the promise is about the whole site. Skip only what you cannot reach.";
    setText("readiness", check.is_done ? "The check walk is enough to certify." : `${left} ${why}`);
  }

  guide(survey, goal) {
    if (survey.check.is_done && !goal.is_redo) {
      return `The check walk is done. Go on to calibrate, or for a smaller circle walk to the ring${this.where(goal)}.`;
    }
    return this.walkTo(survey, goal);
  }

  sketch(pen, state, floor) {
    const ahead = [state.survey.goals.check, ...state.survey.route].filter((goal) => goal?.floor === floor.number);
    const route = this.tool === "correct" ? [] : [pen.line("route later", ahead.map((goal) => goal.at))];
    return [...route, ...super.sketch(pen, state, floor)];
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
