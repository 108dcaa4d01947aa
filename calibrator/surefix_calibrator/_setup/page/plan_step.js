// Step 2: each floor's plan or size, its scale and rooms, and the georeference.

import { addressOf } from "./link.js";
import { byId, html } from "./map/dom.js";
import { redrawn, turned } from "./picture.js";
import {
  counted, numberIn, onChoice, onClick, onFile, onSubmit, setShown, setText, showChoice, showList,
} from "./widgets.js";

const SNAP_PIXELS = 7; // a corner this near to another wall's line is taken to be on it

export class PlanStep {
  title = "Plan";
  #tool = "room";
  #taps = []; // of the scale's line or the room that is being drawn
  #shownFloor = "";
  #shownGeoreference = "null";

  constructor(page) {
    this.page = page;
    onChoice("plan-tool", (tool) => this.#startAfresh(tool));
    onClick("clear-taps", () => this.#startAfresh(this.#tool));
    onFile("plan-file", (file) => this.#upload(file));
    onFile("companion-file", async (file) => {
      if (await page.post("companion", file)) {
        page.lookAt(page.link.state.survey.floors[0].number);
      }
    });
    onClick("turn-plan", () => this.#turn());
    onClick("keep-plan", () => this.#edit({ do: "line_up_picture" }));
    onSubmit("size-form", () => this.#edit({ do: "set_size", width: numberIn("width"), depth: numberIn("depth") }));
    onSubmit("scale-form", () => this.#setScale());
    onSubmit("room-form", () => this.#addRoom());
    onSubmit("floor-form", () => page.lookAt(numberIn("floor-number")));
    onClick("delete-floor", () => this.#deleteFloor());
    byId("rooms-only").addEventListener("change", ({ target }) => {
      this.#edit({ do: "set_rooms_only", rooms_only: target.checked });
    });
    onSubmit("georeference-form", () => {
      const [latitude, longitude, bearing] = ["latitude", "longitude", "bearing"].map(numberIn);
      page.edit({ do: "set_georeference", georeference: { latitude, longitude, bearing } });
    });
    onClick("remove-georeference", () => page.edit({ do: "set_georeference", georeference: null }));
  }

  isDone({ survey }) {
    return survey.floors.length > 0 && survey.floors.every((floor) => floor.is_scaled);
  }

  next() {
    return "receivers";
  }

  /** Return the floor to draw. A new picture is shown by itself until it has been lined up with the rooms. */
  floorToDraw(floor) {
    return floor.replacement ?? floor;
  }

  /** Fill in the controls, and return what to tell the user. */
  show({ survey }) {
    const { floor, floorNumber } = this.page;
    const shown = JSON.stringify([floorNumber, floor?.picture, floor?.size, floor?.is_scaled, floor?.replacement]);
    if (shown !== this.#shownFloor) {
      this.#shownFloor = shown;
      this.#taps = [];
      this.#tool = floor?.is_scaled === false ? "scale" : "room";
      if (floor?.replacement) {
        this.#tool = "line-up";
      }
      byId("floor-source").open = !floor;
    }
    showChoice("plan-tool", this.#tool);
    setShown("plan-tools", floor?.is_scaled && !floor.replacement);
    setShown("turn-plan", floor?.picture || floor?.replacement);
    setShown("keep-plan", floor?.replacement);
    setShown("scale-choice", floor?.picture);
    setShown("scale-form", floor && this.#tool === "scale");
    setShown("room-form", floor && this.#tool === "room");
    setText("floor-source-title", floor ? "Change the plan or the size" : `The plan of floor ${floorNumber}`);
    setShown("delete-floor", floor);
    setText("delete-floor", `Delete floor ${floorNumber}`);
    this.#showRooms(floor);
    this.#showGeoreference(survey.georeference);
    return this.#guide(floor);
  }

  sketch(pen, { survey }, floor) {
    const isBox = this.#tool === "room" && this.#taps.length === 2;
    const shape = isBox ? pen.box("draft", ...this.#taps) : pen.outline("draft", this.#taps);
    const needsOrigin = this.#tool === "origin" || survey.georeference || survey.floors.length > 1;
    const origin = floor.is_scaled && needsOrigin ? [pen.dot("here", [0, 0], 6, "The point 0, 0")] : [];
    return [shape, ...this.#taps.map((place) => pen.dot("draft", place, 4)), ...origin];
  }

  tap(place, isTyped) {
    if (this.#tool === "origin") {
      this.#edit({ do: "set_origin", at: place });
    } else if (this.#tool === "room") {
      this.#taps.push(isTyped ? place : this.#snapped(place));
    } else {
      this.#taps = this.#taps.length === 1 ? [...this.#taps, place] : [place];
    }
    if (this.#tool === "line-up" && this.#taps.length === 2) {
      this.#edit({ do: "line_up_picture", taps: this.#taps });
      this.#taps = [];
    }
  }

  #guide(floor) {
    if (!floor) {
      return "Upload a plan of the floor, or a photo of one taken square on. With no plan, give its size.";
    }
    if (this.#tool === "line-up") {
      const landmark = floor.landmarks[this.#taps.length];
      return `Line the new plan up with your rooms: tap ${landmark}. Turn it first if need be.`;
    }
    if (this.#tool === "scale") {
      return [
        "Set the scale: tap one end of something long whose length you know, such as an outer wall.",
        "Now tap its other end.",
        "Type the length between the two taps, and press Set scale.",
      ][this.#taps.length];
    }
    if (this.#tool === "origin") {
      return "Tap the place that x and y are to be measured from.";
    }
    if (this.#taps.length >= 2) {
      return "Name the room and press Add room. For another shape, tap all of its corners in turn.";
    }
    const [width, depth] = floor.size.map((metres) => metres.toFixed(1));
    const advice =
      floor.rooms.length > 0
        ? "Tap two opposite corners of the next room, or go on if all are drawn."
        : "Draw every room that devices go to: tap two opposite corners of one.";
    return `The floor is ${width} by ${depth} m. ${advice}`;
  }

  #showRooms(floor) {
    const rooms = floor?.is_scaled ? floor.rooms : [];
    showList(byId("rooms"), rooms, {
      keyOf: (room, index) => JSON.stringify([floor.number, index, room.name]),
      make: (room, index) => this.#roomItem(room.name, index),
    });
    setShown("rooms-only-choice", rooms.length > 0);
    if (rooms.length > 0 && this.page.link.unsent.length === 0) {
      byId("rooms-only").checked = floor.rooms_only;
      const which = counted(rooms.length, "room");
      const area = `The area is now ${floor.square_metres} m².`;
      setText("rooms-only-words", `Devices stay inside the ${which}. ${area}`);
    }
  }

  #roomItem(name, index) {
    const field = html("input", { value: name, maxlength: 128, "aria-label": `Name of room ${index + 1}` });
    field.addEventListener("change", () => this.#edit({ do: "change_room", room: index, name: field.value }));
    const remove = html("button", { "aria-label": `Delete ${name}` }, "Delete");
    remove.addEventListener("click", () => {
      remove.disabled = true; // a second press would delete the next room
      this.#edit({ do: "change_room", room: index }).then(() => (remove.disabled = false));
    });
    const item = html("li");
    item.append(field, remove);
    return item;
  }

  #showGeoreference(saved) {
    setShown("remove-georeference", saved);
    setText("georeference", saved && `Saved: 0, 0 is at ${saved.latitude}, ${saved.longitude}.`);
    if (JSON.stringify(saved) !== this.#shownGeoreference) {
      this.#shownGeoreference = JSON.stringify(saved);
      Object.entries(saved ?? {}).forEach(([id, value]) => (byId(id).value = value));
    }
  }

  #snapped(place) {
    const { corner, size, rooms } = this.page.floor;
    const farCorner = [corner[0] + size[0], corner[1] + size[1]];
    const known = [corner, farCorner, ...rooms.flatMap((room) => room.polygon), ...this.#taps];
    const reach = SNAP_PIXELS / this.page.view.pixelsPerMetre;
    return place.map((value, axis) => known.find((other) => Math.abs(other[axis] - value) <= reach)?.[axis] ?? value);
  }

  #startAfresh(tool) {
    this.#tool = tool;
    this.#taps = [];
    this.page.render();
  }

  #edit(edit) {
    return this.page.edit({ ...edit, floor: this.page.floorNumber });
  }

  async #upload(file) {
    try {
      await this.page.post("plan", await redrawn(file));
    } catch (error) {
      this.page.notify(error.message);
    }
  }

  async #turn() {
    const { picture } = this.floorToDraw(this.page.floor);
    try {
      await this.page.post("plan", await turned(addressOf("plan", { name: picture.file })), { turned: 1 });
    } catch {
      this.page.notify("The plan could not be loaded, so it was not turned. Try again.");
    }
  }

  #setScale() {
    if (this.#taps.length < 2) {
      this.page.notify("First tap both ends of that length on the plan.");
      return;
    }
    const [start, end] = this.#taps;
    this.#edit({ do: "set_scale", start, end, length: numberIn("scale-metres") });
  }

  /** Send the room. The form is cleared at once for the next room, and filled again if this one is refused. */
  async #addRoom() {
    const corners = this.#taps;
    const name = byId("room-name").value;
    this.#taps = [];
    byId("room-name").value = "";
    if (!(await this.#edit({ do: "add_room", name, corners }))) {
      byId("room-name").value ||= name;
    }
  }

  async #deleteFloor() {
    if (await this.#edit({ do: "delete_floor" })) {
      this.page.lookAt(this.page.link.state.survey.floors[0]?.number ?? 0);
    }
  }
}
