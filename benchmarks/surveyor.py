"""A scripted user of the set-up page. They go by what the page shows, and their taps are a little off."""

import io
import re
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from playwright.sync_api import Locator, Page, expect

from simulated_home import TAG, SimulatedHome
from surefix._base import Floats
from surefix_calibrator._simulation import HOME

PHONE = (390, 844)  # pixels
PLAN_MARGIN = 0.5  # metres of paper round the walls
PLAN_PIXELS_PER_METRE = 60

# Standard deviations: of a tap's place along each axis, and of its time.
_TAP_METRES = 0.3
_TAP_SECONDS = 0.5
_SPEEDS = (0.85, 1.15)  # m/s, drawn for each leg
_GLANCE_SECONDS = 0.5  # to find the next ring, standing still
_STRAIGHT_METRES = 4.0  # a longer way has a turn in it, as through a door
_DETOUR_METRES = 1.0
_ROUNDABOUT = 1.3  # the way to a stop, over the straight line
# What a person takes over the forms. These are allowances, not measurements.
_READING_SECONDS = 10.0  # a new screen
_PRESS_SECONDS = 2.0
_TYPING_SECONDS = 5.0
_UPLOAD_SECONDS = 20.0
_MOST_RINGS = 300
_MOST_SECONDS_WAITED = 60
_EXPORT_DELAY_SECONDS = 2.0  # before the export starts, and before the gateway notices its bundle


def plan_picture() -> bytes:
    """Return the home's walls as a PNG."""
    size = np.array(HOME.size) + 2 * PLAN_MARGIN
    figure = Figure(figsize=tuple(size), dpi=PLAN_PIXELS_PER_METRE)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set(xlim=(-PLAN_MARGIN, size[0] - PLAN_MARGIN), ylim=(-PLAN_MARGIN, size[1] - PLAN_MARGIN))
    axes.set_axis_off()
    for left, bottom, right, top in HOME.rooms.values():
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, linewidth=6))
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


class Surveyor:
    """Places are the home's true metres. `look(name)` is called at each screen that is worth a picture."""

    def __init__(
        self, page: Page, home: SimulatedHome, seed: int, look: Callable[[str], None] = lambda _: None
    ) -> None:
        self._page = page
        self._home = home
        self._rng = np.random.default_rng([seed, 15])
        self._look = look
        self._guide = page.locator("#guide")
        self._ring = page.get_by_role("img", name="The ring")
        page.set_viewport_size({"width": PHONE[0], "height": PHONE[1]})
        page.goto(home.url)

    def choose_tag(self) -> None:
        """Pick the tag from the list."""
        self._pass(_READING_SECONDS)
        self._press(re.compile(TAG))
        expect(self._guide).to_contain_text(f"You carry {TAG}")
        self._look("tag")
        self._press("Next: Plan")

    def draw_plan(self) -> None:
        """Upload the plan, scale it, and draw and name its six rooms."""
        self._look("no-plan")
        self._pass(_READING_SECONDS + _UPLOAD_SECONDS)
        upload = self._page.get_by_label("Upload a plan")
        upload.set_input_files({"name": "plan.png", "mimeType": "image/png", "buffer": plan_picture()})
        self._tap_corners((0, 0), (HOME.size[0], 0))
        self._type("Length in metres", f"{HOME.size[0]:g}")
        self._look("scale")
        self._press("Set scale")
        for name, (left, bottom, right, top) in HOME.rooms.items():
            self._tap_corners((left, bottom), (right, top))
            self._type("Room name", name)
            self._press("Add room")
        self._look("rooms")
        self._press("Next: Receivers")

    def place_receivers(self) -> None:
        """Tap each receiver that the page names, and wait for the dot."""
        self._pass(_READING_SECONDS)
        for _ in HOME.receivers:
            name = self._read(r"Tap where the receiver (\w+) is")
            self._tap_corners(HOME.receivers[name])
            self._home.wait(_PRESS_SECONDS)  # to read the next name
        self._await_calibration()
        self._wait_until("That dot is your tag")
        self._look("dot")

    def stop_at_rings(self) -> None:
        """Do the round of stops, and wait for a certified dot."""
        self._press("Next: Stops")
        self._pass(_READING_SECONDS)
        self._follow_stops()
        self._press("Next: Live")
        self._wait_until("Live and certified")
        self._look("live")

    def improve(self) -> None:
        """Do another round of stops, as on a later visit."""
        self._press(re.compile("^Improve"))
        self._follow_stops()
        self._look("improved")
        self._press("Next: Live")

    def walk(self) -> None:
        """Take the walk that the page offers, for as long as it asks."""
        self._press(re.compile("^Walk for"))
        self._pass(_READING_SECONDS)
        for count in range(_MOST_RINGS):
            if "The walk is done" in self._guide.inner_text():
                self._press("Finish")
                self._await_calibration()
                self._refresh()
            if "The walk is done" in self._guide.inner_text():
                self._press("Next: Live")
                self._wait_until("Live and certified")
                self._look("walked")
                return
            if count == 9:
                self._look("walk")
            ring = self._place_of(self._ring)
            is_walking = self._guide.inner_text().startswith("Walk to")
            if is_walking and np.linalg.norm(ring - self._home.place) > _STRAIGHT_METRES:
                turn = (self._home.place + ring) / 2 + self._rng.uniform(-_DETOUR_METRES, _DETOUR_METRES, 2)
                self._walk_and_tap(turn)
            self._walk_and_tap(self._place_of(self._ring))
        raise SystemExit("The page never said that the walk is done.")

    def _follow_stops(self) -> None:
        home = self._home
        for count in range(_MOST_RINGS):
            if "The stops are done" in self._guide.inner_text():
                self._look("stops-done")
                self._await_calibration()
                self._refresh()
            if "The stops are done" in self._guide.inner_text():
                return
            if count == 9:
                self._look("stops")
            # They stand a little off the ring, and go round the furniture and through the doors.
            place = np.clip(self._place_of(self._ring) + self._rng.normal(0, _TAP_METRES, 2), 0, HOME.size)
            metres = _ROUNDABOUT * float(np.linalg.norm(place - home.place))
            home.move(place, _GLANCE_SECONDS + metres / self._rng.uniform(*_SPEEDS))
            home.wait(abs(self._rng.normal(0, _TAP_SECONDS)))
            self._page.get_by_role("button", name="I am at the ring").click()
            self._settle()
            seconds = int(self._read(r"Stand still for (\d+) s"))
            if count == 9:
                self._look("standing")
            self._pass(seconds + abs(self._rng.normal(0, _TAP_SECONDS)))
            expect(self._guide).not_to_contain_text("Stand still for")
        raise SystemExit("The page never said that the stops are done.")

    def _await_calibration(self) -> None:
        """Wait for the export. Its processor time is what it would take on a machine with nothing else to do."""
        self._pass(_EXPORT_DELAY_SECONDS + self._home.await_calibration())

    def _read(self, pattern: str) -> str:
        """Return the pattern's group in what the page tells the user."""
        said = self._guide.inner_text()
        found = re.search(pattern, said)
        if found is None:
            raise SystemExit(f"The page said {said!r}, and not {pattern!r}.")
        return found[1]

    def _wait_until(self, words: str) -> None:
        for _ in range(_MOST_SECONDS_WAITED):
            if words in self._guide.inner_text():
                return
            self._pass(1)
        raise SystemExit(f"The page never said {words!r}, but {self._guide.inner_text()!r}.")

    def _walk_and_tap(self, place: Floats) -> None:
        home = self._home
        place = np.clip(place, 0, HOME.size)
        seconds = float(np.linalg.norm(place - home.place)) / self._rng.uniform(*_SPEEDS)
        lateness = self._rng.normal(0, _TAP_SECONDS)
        early = min(max(-lateness, 0), seconds / 2)
        if seconds:
            home.move(place + (home.place - place) * early / seconds, seconds - early)
        home.wait(max(lateness, 0))
        self._tap(place)
        home.move(place, early)
        home.wait(_GLANCE_SECONDS)

    def _tap_corners(self, *corners: tuple[float, float]) -> None:
        for corner in corners:
            self._home.wait(_PRESS_SECONDS)
            self._tap(np.array(corner, dtype=np.float64))

    def _tap(self, place: Floats) -> None:
        origin, pixels_per_metre = self._picture_frame()
        off = np.clip(place + self._rng.normal(0, _TAP_METRES, 2), -PLAN_MARGIN, np.array(HOME.size) + PLAN_MARGIN)
        self._page.mouse.click(*(origin + off * pixels_per_metre))
        self._settle()

    def _place_of(self, shape: Locator) -> Floats:
        origin, pixels_per_metre = self._picture_frame()
        left, top, width, height = _box(shape)
        return np.asarray((np.array([left + width / 2, top + height / 2]) - origin) / pixels_per_metre)

    def _picture_frame(self) -> tuple[Floats, Floats]:
        """Return the pixel of the home's (0, 0), and pixels per metre along x and y, from where the plan is shown."""
        self._page.evaluate("scrollTo(0, 0)")
        left, top, width, height = _box(self._page.locator("#map image"))
        pixels_per_metre = np.array([width, -height]) / (np.array(HOME.size) + 2 * PLAN_MARGIN)
        return np.array([left, top + height]) + PLAN_MARGIN * pixels_per_metre, pixels_per_metre

    def _press(self, name: str | re.Pattern[str]) -> None:
        self._home.wait(_PRESS_SECONDS)
        self._page.get_by_role("button", name=name).click()
        self._settle()

    def _type(self, label: str, text: str) -> None:
        self._home.wait(_TYPING_SECONDS)
        self._page.get_by_label(label).fill(text)

    def _pass(self, seconds: float) -> None:
        self._home.wait(seconds)
        self._refresh()

    def _refresh(self) -> None:
        """Have the page ask for news now, as it does when the phone wakes. Its own polling is by the real clock."""
        # A request that is under way may be from before, so the second answer is the one that counts.
        for _ in range(2):
            with self._page.expect_response("**/state?*") as answer:
                self._page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
            answer.value.finished()
        self._page.evaluate("new Promise((done) => setTimeout(done, 10))")

    def _settle(self) -> None:
        self._page.wait_for_function("() => document.querySelector('main').ariaBusy === 'false'")


def _box(shape: Locator) -> list[float]:
    """Return left, top, width and height in pixels."""
    box: list[float] = shape.evaluate(
        "shape => { const box = shape.getBoundingClientRect(); return [box.x, box.y, box.width, box.height]; }"
    )
    return box
