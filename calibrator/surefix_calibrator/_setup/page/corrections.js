// Choosing a spot or a leg, to move, redo or delete it; and the warnings that lead there.

import { byId, html, update } from "./map/dom.js";
import { onClick, placeInWords, setShown, setText, showList } from "./widgets.js";

const REACH_PIXELS = 30; // from a tap to what it chooses
const MOST_WARNINGS = 5;

export class Corrections {
  chosen = null; // a piece's name
  #moving = null; // the id of the mark that the next tap moves
  #pieces = [];
  #page;
  #onChoose;

  /** `onChoose()` is called when a warning is pressed, and `onRedo(kind)` when the user is sent somewhere again. */
  constructor(page, { onChoose, onRedo }) {
    this.#page = page;
    this.#onChoose = onChoose;
    byId("pieces").addEventListener("change", ({ target }) => this.#choose(target.value));
    onClick("move-start", () => this.#startMoving(this.#piece.origin));
    onClick("move-end", () => this.#startMoving(this.#piece.mark));
    onClick("delete", () => this.#delete(false));
    onClick("redo", () => {
      onRedo(this.#piece.kind);
      this.#delete(true);
    });
  }

  get guide() {
    if (this.#moving !== null) {
      return "Tap where you really were.";
    }
    if (this.#piece) {
      return `${this.#piece.name} is chosen. ${this.#piece.warning ?? ""} Move it, redo it or delete it.`;
    }
    return this.#pieces.length ? "Tap a spot or a leg, or choose it from the list." : "Nothing is recorded yet.";
  }

  show(pieces, isInUse) {
    this.#pieces = pieces;
    if (!isInUse || !this.#piece) {
      this.chosen = null;
      this.#moving = null;
    }
    const piece = this.#piece;
    setShown("corrections", isInUse);
    showList(byId("pieces"), isInUse ? [null, ...[...pieces].reverse()] : [], {
      keyOf: (one) => one?.name ?? "",
      make: (one) => html("option", { value: one?.name ?? "" }),
      fill: (option, one) => update(option, {}, one ? described(one) : "None chosen"),
    });
    if (byId("pieces").value !== (this.chosen ?? "")) {
      byId("pieces").value = this.chosen ?? "";
    }
    for (const id of ["move-end", "redo", "delete"]) {
      byId(id).disabled = !piece;
    }
    setShown("move-start", piece?.is_leg);
    setText("move-end", piece?.is_leg ? "Move end" : "Move");
    update(byId("move-start"), { "aria-pressed": this.#moving === piece?.origin });
    update(byId("move-end"), { "aria-pressed": this.#moving === piece?.mark });
    this.#showWarnings();
  }

  tap(place) {
    if (this.#moving !== null) {
      this.#page.edit({ do: "move", mark: this.#moving, at: place });
      this.#moving = null;
      return;
    }
    const perMetre = this.#page.view.pixelsPerMetre;
    // A stop lies on two legs, and could never be chosen if it had no head start.
    const pixelsTo = (piece) => distanceTo(piece, place) * perMetre - (piece.is_leg ? 0 : REACH_PIXELS / 3);
    const onFloor = this.#pieces.filter((piece) => piece.floor === this.#page.floorNumber);
    const near = onFloor.filter((piece) => pixelsTo(piece) < REACH_PIXELS);
    this.#choose(near.sort((first, second) => pixelsTo(first) - pixelsTo(second))[0]?.name);
  }

  get #piece() {
    return this.#pieces.find((piece) => piece.name === this.chosen);
  }

  #choose(name) {
    this.chosen = name || null;
    this.#moving = null;
    this.#page.lookAt(this.#piece?.floor ?? this.#page.floorNumber);
  }

  #startMoving(mark) {
    this.#moving = this.#moving === mark ? null : mark;
    this.#page.lookAt(this.#piece.floor);
  }

  #delete(redo) {
    const { mark, is_leg } = this.#piece;
    this.chosen = null;
    this.#page.edit({ do: "delete", mark, is_leg, redo });
  }

  #showWarnings() {
    const latest = this.#pieces.filter((piece) => piece.warning).reverse().slice(0, MOST_WARNINGS);
    showList(byId("warnings"), latest, {
      keyOf: (piece) => piece.name + piece.warning,
      make: (piece) => {
        const button = html("button", {}, `${piece.name}: ${piece.warning} Press to correct it.`);
        button.addEventListener("click", () => {
          this.#onChoose();
          this.#choose(piece.name);
        });
        const item = html("li");
        item.append(button);
        return item;
      },
    });
  }
}

function described(piece) {
  return `${piece.name} ${piece.is_leg ? "to" : "at"} ${placeInWords(piece.end)}${piece.warning ? " (warning)" : ""}`;
}

function distanceTo({ start, end }, [x, y]) {
  const stepX = end[0] - start[0];
  const stepY = end[1] - start[1];
  const share = ((x - start[0]) * stepX + (y - start[1]) * stepY) / (stepX ** 2 + stepY ** 2 || 1);
  const along = Math.min(Math.max(share, 0), 1);
  return Math.hypot(start[0] + along * stepX - x, start[1] + along * stepY - y);
}
