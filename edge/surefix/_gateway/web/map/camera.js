// From the site to the screen, with panning and zooming. There are three kinds of point, each [x, y]:
// ground metres along the survey's axes; "turned" metres, right and down as the plan is drawn; and pixels.

const DIRECTIONS = { left: [-1, 0], right: [1, 0], up: [0, -1], down: [0, 1] };
const MARGIN = 26; // pixels round the site, which hold the axes' numbers
const SMALLEST_SPAN = 5; // metres, so that a tiny survey does not fill the screen with one circle
const MOST_ZOOM = 32;
const TAP_SLACK = 6; // pixels that a finger may slip and still have tapped
const WHEEL_PER_DOUBLING = 300;

export class Camera {
  zoom = 1;
  width = 1;
  height = 1;
  #xAxis = DIRECTIONS.right;
  #yAxis = DIRECTIONS.up;
  #lowest = [0, 0]; // corners of the site, turned
  #highest = [1, 1];
  #centre = [0, 0]; // of the view, turned

  /** Say which way the survey's axes point on the screen. */
  orient(xDirection, yDirection) {
    this.#xAxis = DIRECTIONS[xDirection];
    this.#yAxis = DIRECTIONS[yDirection];
  }

  /** Make these turned points just fit a view of this size, when it is not zoomed. */
  fit(points, width, height) {
    this.width = width;
    this.height = height;
    this.#lowest = [0, 1].map((axis) => Math.min(...points.map((point) => point[axis])));
    this.#highest = [0, 1].map((axis) => Math.max(...points.map((point) => point[axis])));
    this.#keepOnSite();
  }

  get pixelsPerMetre() {
    const [across, down] = [0, 1].map((axis) => Math.max(this.#highest[axis] - this.#lowest[axis], SMALLEST_SPAN));
    const fitting = Math.min((this.width - 2 * MARGIN) / across, (this.height - 2 * MARGIN) / down);
    return this.zoom * Math.max(fitting, 1e-6);
  }

  /** The square pixels that the site takes up in the view. */
  get areaInView() {
    const [across, down] = [0, 1].map((axis) => Math.max(this.#highest[axis] - this.#lowest[axis], SMALLEST_SPAN));
    const scale = this.pixelsPerMetre;
    return Math.min(across * scale, this.width) * Math.min(down * scale, this.height);
  }

  turn([x, y]) {
    return [0, 1].map((axis) => x * this.#xAxis[axis] + y * this.#yAxis[axis]);
  }

  turnedToPixel([right, down]) {
    const scale = this.pixelsPerMetre;
    return [this.width / 2 + (right - this.#centre[0]) * scale, this.height / 2 + (down - this.#centre[1]) * scale];
  }

  pixelToTurned([x, y]) {
    const scale = this.pixelsPerMetre;
    return [this.#centre[0] + (x - this.width / 2) / scale, this.#centre[1] + (y - this.height / 2) / scale];
  }

  toPixel(ground) {
    return this.turnedToPixel(this.turn(ground));
  }

  panBy(right, down) {
    const scale = this.pixelsPerMetre;
    this.#centre = [this.#centre[0] - right / scale, this.#centre[1] - down / scale];
    this.#keepOnSite();
  }

  centreOn(ground) {
    this.#centre = this.turn(ground);
    this.#keepOnSite();
  }

  /** Zoom by `factor`, keeping the point under the `anchor` pixel in place. */
  zoomBy(factor, anchor = [this.width / 2, this.height / 2]) {
    const held = this.pixelToTurned(anchor);
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const [x, y] = this.turnedToPixel(held);
    this.panBy(anchor[0] - x, anchor[1] - y);
  }

  #keepOnSite() {
    this.#centre = this.#centre.map((value, axis) => {
      if (this.zoom === 1) {
        return (this.#lowest[axis] + this.#highest[axis]) / 2;
      }
      return clamp(value, this.#lowest[axis], this.#highest[axis]);
    });
  }
}

/** Let drags, pinches and the wheel on `element` move the camera. `onTap` is given a pixel. */
export function followGestures(element, camera, { onMove, onTap }) {
  const pointers = new Map(); // id -> its last pixel
  let travelled = 0;

  function pixelOf(event) {
    const box = element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  element.addEventListener("pointerdown", (event) => {
    if (pointers.size === 0) {
      travelled = 0;
    }
    pointers.set(event.pointerId, pixelOf(event));
    element.setPointerCapture(event.pointerId);
  });

  element.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) {
      return;
    }
    const after = pixelOf(event);
    const otherFinger = [...pointers.values()].find((pixel) => pixel !== before);
    pointers.set(event.pointerId, after);
    travelled += distance(before, after);
    if (otherFinger) {
      camera.zoomBy(distance(after, otherFinger) / Math.max(distance(before, otherFinger), 1), otherFinger);
    } else {
      camera.panBy(after[0] - before[0], after[1] - before[1]);
    }
    onMove();
  });

  element.addEventListener("pointerup", (event) => {
    const wasDown = pointers.delete(event.pointerId);
    if (wasDown && travelled < TAP_SLACK) {
      onTap(pixelOf(event));
    }
  });

  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    camera.zoomBy(2 ** (-event.deltaY / WHEEL_PER_DOUBLING), pixelOf(event));
    onMove();
  });
}

export function distance(first, second) {
  return Math.hypot(first[0] - second[0], first[1] - second[1]);
}

function clamp(value, lowest, highest) {
  return Math.min(Math.max(value, lowest), highest);
}
