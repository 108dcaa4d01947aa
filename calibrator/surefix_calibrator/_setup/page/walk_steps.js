// The three ways to measure: stops at rings, the walk, and the survey. They share their controls.

import { Corrections } from "./corrections.js";
import { byId } from "./map/dom.js";
import { WalkingStep } from "./walking_step.js";
import { counted, minutes, numberIn, onChoice, onClick, onSubmit, percent, setText } from "./widgets.js";

/** Return the three steps, with their controls connected to whichever is showing. */
export function walkSteps(page) {
  const corrections = new Corrections(page, {
    onChoose: () => (page.step.tool = "correct"),
    onRedo: (kind) => (page.step.tool = kind === "spot" ? "spot" : "walk"),
  });
  onChoice("walk-tool", (tool) => page.step.useTool(tool));
  onClick("arrive", () => page.step.arrive());
  onClick("restart", () => page.edit({ do: "restart", kind: page.step.kind }));
  onClick("pause", () => page.edit({ do: "pause" }));
  onClick("skip", () => page.edit({ do: "skip", kind: page.step.kind, floor: page.floorNumber }));
  onSubmit("lag-form", () => page.edit({ do: "set_averaging", seconds: numberIn("averaging") }));
  return {
    stops: new StopsStep(page, corrections),
    check: new CheckStep(page, corrections),
    survey: new SurveyStep(page, corrections),
  };
}

class SurveyStep extends WalkingStep {
  title = "Survey";
  isSurvey = true;

  get kind() {
    return this.tool === "spot" ? "spot" : "walk";
  }

  isDone({ survey }) {
    return survey.is_surveyed;
  }

  next() {
    return "stops";
  }

  owns(piece) {
    return piece.kind === "walk" || piece.kind === "spot";
  }

  /** Return the tool to start with. On a feed that averages it is spots, because a walk is blurred over metres. */
  firstTool(survey) {
    const used = survey.pieces.findLast((piece) => this.owns(piece))?.kind;
    const walking = survey.is_walking && survey.last?.kind === "walk" ? "walk" : null;
    return walking ?? used ?? (survey.timing.averaging > 0 ? "spot" : "walk");
  }

  showProgress(survey) {
    byId("progress").value = survey.covered;
    setText("progress-words", `${percent(survey.covered)} covered`);
    let readiness = `A survey teaches the model. Cover ${percent(survey.covered_wanted)}, and then do the stops.`;
    if (survey.is_surveyed) {
      readiness = "The survey is enough. The stops will certify it.";
    } else if (survey.spots_missing) {
      readiness = `It is still too short to use. ${readiness}`;
    }
    setText("readiness", readiness);
  }

  guide(survey, goal) {
    if (survey.is_surveyed && !goal?.is_redo) {
      return "The survey is done. Go on to the stops, or survey more for a smaller circle.";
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

class StopsStep extends WalkingStep {
  title = "Stops";
  kind = "stop";

  isDone({ survey }) {
    return survey.stops.is_done;
  }

  next() {
    return "live";
  }

  firstTool() {
    return "walk";
  }

  showProgress({ stops, floors }) {
    byId("progress").value = stops.done / stops.wanted;
    const left = stops.is_done ? "" : `, about ${minutes(stops.seconds_left)} to go`;
    setText("progress-words", `${Math.min(stops.done, stops.wanted)} of ${stops.wanted} stops${left}`);
    const unchecked = stops.by_room.filter((room) => room.stops === 0).map((room) => room.name);
    const notes = [];
    if (!stops.is_done && floors.some((floor) => floor.picture && !floor.rooms_only)) {
      notes.push("Rings fall anywhere on the picture. To keep them indoors, draw the rooms under Plan.");
    } else if (!stops.is_done) {
      notes.push("The rings are drawn at random, so the promise is about the whole site.");
      notes.push("Skip only what you cannot reach.");
    } else if (unchecked.length > 0) {
      notes.push(`By chance no stop fell in ${unchecked.join(", ")}, so the circles were not tested there.`);
    }
    if (stops.skipped > 0) {
      notes.push(`You skipped ${counted(stops.skipped, "ring")}. The promise does not cover such places.`);
    }
    setText("readiness", notes.join(" "));
  }

  guide(survey, goal) {
    if (survey.stops.is_done || !goal) {
      return `The stops are done. ${outcome(this.page.link.state)}`;
    }
    return `Go to the ring${this.where(goal)}. Press the button there, and stand for ${survey.timing.stop} s.`;
  }

  sketch(pen, state, floor) {
    const later = state.survey.stops.rings.slice(1).filter((ring) => ring.floor === floor.number);
    return [...later.map((ring) => pen.dot("ring later", ring.at, 4)), ...super.sketch(pen, state, floor)];
  }
}

class CheckStep extends WalkingStep {
  title = "Walk";
  kind = "check";

  isDone({ survey }) {
    return survey.check.is_done;
  }

  next() {
    return "live";
  }

  firstTool() {
    return "walk";
  }

  showProgress({ check }) {
    byId("progress").value = check.walked;
    const left = check.is_done ? "" : `, about ${minutes(check.seconds_left)} to go`;
    setText("progress-words", `${Math.floor(100 * check.walked)}% of the walk${left}`);
    setText("readiness", "This walk certifies moving devices. Keep an even pace, and press Pause before you stop.");
  }

  guide(survey, goal) {
    if (!survey.check.is_done || goal.is_redo) {
      return this.walkTo(survey, goal);
    }
    return `The walk is done. ${survey.is_walking ? "Press Finish." : outcome(this.page.link.state)}`;
  }

  sketch(pen, state, floor) {
    const ahead = [state.survey.goals.check, ...state.survey.route].filter((goal) => goal?.floor === floor.number);
    const route = this.tool === "correct" ? [] : [pen.line("route later", ahead.map((goal) => goal.at))];
    return [...route, ...super.sketch(pen, state, floor)];
  }
}

/** Return what has come of the measuring, once a part of it is done. */
function outcome({ calibration }) {
  if (calibration.running) {
    return "Calibrating…";
  }
  if (calibration.obstacle) {
    return calibration.obstacle;
  }
  return calibration.is_certified && !calibration.is_outdated ? "Your dot is certified." : "Calibrate under Live.";
}
