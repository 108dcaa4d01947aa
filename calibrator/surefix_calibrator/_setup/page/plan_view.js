// The floor on the screen. The map's own code draws the plan and the rooms, and each step sketches on top.

import { addressOf } from "./link.js";
import { Camera, followGestures } from "./map/camera.js";
import { byId, showChildren, svg } from "./map/dom.js";
import { drawSite } from "./map/draw_site.js";

const ZOOM_STEP = 1.6;
const GRID = { origin: [0, 0], meaning: "" };

export class PlanView {
  #camera = new Camera();
  #plans = new Map(); // a picture's file -> the plan that the map's code draws
  #drawn = ""; // what the site's layer shows now
  #lastKept = "";
  #onChange;

  /** `onTap` is given a place in metres. */
  constructor({ onTap, onChange }) {
    this.#onChange = onChange;
    followGestures(byId("map"), this.#camera, {
      onMove: onChange,
      onTap: (pixel) => {
        const [right, down] = this.#camera.pixelToTurned(pixel);
        onTap([right, -down]);
      },
    });
    for (const [id, factor] of [["zoom-in", ZOOM_STEP], ["zoom-out", 1 / ZOOM_STEP]]) {
      byId(id).addEventListener("click", () => {
        this.#camera.zoomBy(factor);
        onChange();
      });
    }
    addEventListener("resize", onChange);
  }

  get pixelsPerMetre() {
    return this.#camera.pixelsPerMetre;
  }

  /** On a zoomed plan, pan to this place if it has left the screen. */
  keepInView(place) {
    const camera = this.#camera;
    if (place && camera.zoom > 1 && String(place) !== this.#lastKept) {
      const [x, y] = camera.toPixel(place);
      if (x < 0 || y < 0 || x > camera.width || y > camera.height) {
        camera.centreOn(place);
      }
    }
    this.#lastKept = String(place);
  }

  /** Draw a floor, and on it what `sketch(pen)` returns. */
  draw(floor, sketch) {
    const camera = this.#camera;
    const [left, bottom] = floor.corner;
    const corners = [floor.corner, [left + floor.size[0], bottom + floor.size[1]]];
    const plan = floor.picture && this.#planOf(floor);
    const { width, height } = byId("map").getBoundingClientRect();
    const viewpoint = [camera.toPixel([0, 0]), camera.zoom, width, height];
    const look = JSON.stringify([corners, floor.rooms, plan?.image.src, viewpoint]);
    if (look !== this.#drawn) {
      this.#drawn = look;
      const rooms = floor.is_scaled ? floor.rooms.map((room) => ({ ...room, floor: null })) : [];
      // The corners frame the view. They are on no floor, so that they are not drawn as spots.
      const spots = corners.map((at) => ({ at, floor: NaN }));
      drawSite({ plans: plan ? [plan] : [], rooms, spots, axes: GRID }, floor.number, camera);
    }
    byId("map").classList.toggle("zoomed", camera.zoom > 1);
    byId("legend").style.visibility = floor.is_scaled ? "" : "hidden";
    const pen = new Pen(camera);
    showChildren(byId("sketch"), [pen.box("floor-edge", ...corners), ...sketch(pen)]);
  }

  /** Return the floor's plan, or null until its image has loaded. */
  #planOf(floor) {
    const { file, width, height } = floor.picture;
    if (!this.#plans.has(file)) {
      const image = new Image();
      image.onload = this.#onChange;
      image.onerror = () => this.#plans.delete(file);
      image.src = addressOf("plan", { name: file });
      this.#plans.set(file, { image, floor: null, origin_pixel: [0, height] });
    }
    const plan = this.#plans.get(file);
    plan.origin = floor.corner;
    plan.metres_per_pixel = floor.size[0] / width;
    return plan.image.naturalWidth ? plan : null;
  }
}

/** Makes shapes from places in metres. */
class Pen {
  constructor(camera) {
    this.camera = camera;
  }

  /** Return a circle round a place. `radius` is in pixels. */
  dot(className, place, radius, label = null) {
    const [cx, cy] = this.camera.toPixel(place);
    const named = label ? { role: "img", "aria-label": label } : {};
    return svg("circle", { class: className, cx, cy, r: radius, ...named });
  }

  /** Return a small square with a few characters beneath it. */
  square(className, place, text, label) {
    const [x, y] = this.camera.toPixel(place);
    const mark = svg("g", { class: className, role: "img", "aria-label": label });
    mark.append(svg("rect", { x: x - 5, y: y - 5, width: 10, height: 10, rx: 2 }), this.caption(place, String(text)));
    return mark;
  }

  caption(place, text) {
    const [x, y] = this.camera.toPixel(place);
    return svg("text", { class: "caption", x, y: y + 18 }, text);
  }

  line(className, places) {
    return svg("polyline", { class: className, points: this.#points(places) });
  }

  outline(className, places) {
    return svg("polygon", { class: className, points: this.#points(places) });
  }

  box(className, [left, bottom], [right, top]) {
    return this.outline(className, [[left, bottom], [right, bottom], [right, top], [left, top]]);
  }

  /** Return one shape for many cells, so that no seam shows between them. */
  cells(className, centres, size) {
    const [across, down] = size.map((metres) => metres * this.camera.pixelsPerMetre + 0.5);
    const squares = centres.map((centre) => {
      const [x, y] = this.camera.toPixel(centre);
      return `M${x - across / 2} ${y - down / 2}h${across}v${down}h${-across}z`;
    });
    return svg("path", { class: className, d: squares.join("") });
  }

  #points(places) {
    return places.map((place) => this.camera.toPixel(place)).join(" ");
  }
}
