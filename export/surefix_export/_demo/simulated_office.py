"""The demo's own site: a simulated office, surveyed and check-walked as a real one would be, with tags about it."""

import time
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

import msgspec
import numpy as np

from surefix._base import Floats
from surefix._locate import Fix
from surefix._mqtt import Outgoing
from surefix._signals import Labels
from surefix_calibrator._simulation import (
    OFFICE,
    LabeledReading,
    Route,
    SimulatedSite,
    readings_along,
    surveyed_readings,
    wander,
    write_long,
    write_site_file,
)
from surefix_calibrator._tables import TableOptions, read_table
from surefix_export._demo.subject import PREFIX
from surefix_export._pipeline import Recipe, build

# Each tag's speed in m/s, and the seconds that it waits at each place it goes to.
_TAGS = {
    "forklift": (1.0, 0.0),
    "badge-12": (1.0, 5.0),
    "trolley": (0.7, 10.0),
    "scanner": (0.8, 0.0),
    "drill": (1.0, 45.0),
    "pallet-7": (0.7, 300.0),
}
# These sizes keep the training and the streaming to about half a minute.
_SURVEY_SPOTS = 150
_SECONDS_AT_A_SPOT = 10.0
_CHECK_WALK_MINUTES = 15
_MEASURED_SECONDS = 90.0

_LAP_SECONDS = 600.0  # after which a tag goes back to where it began, and round again
_BATCH_SECONDS = 10.0

DESCRIPTION = (
    f"a simulated office of {OFFICE.size[0]:g} by {OFFICE.size[1]:g} m with {len(OFFICE.receivers)} receivers, "
    f"from a survey of {_SURVEY_SPOTS} spots and a check walk of {_CHECK_WALK_MINUTES} minutes"
)


class SimulatedOffice:
    """Simulates an office with moving tags. Creating one writes its files into `folder`, and trains the model."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._site = SimulatedSite(seed)
        write_long(folder / "survey.csv", surveyed_readings(self._site, _SURVEY_SPOTS, seconds=_SECONDS_AT_A_SPOT))
        write_long(folder / "walk.csv", readings_along(self._site, wander(self._site, 60 * _CHECK_WALK_MINUTES)))
        write_site_file(folder / "site.toml")
        survey = read_table(folder / "survey.csv", TableOptions(), labeled=True)
        walk = read_table(folder / "walk.csv", TableOptions(), labeled=True)
        self.bundle = build([survey], Recipe(seed=seed), walk).bundle
        self.site_file: Path | None = folder / "site.toml"
        self._laps = {tag: self._lap(speed, stop) for tag, (speed, stop) in _TAGS.items()}
        # The measured readings are stamped as ending now, so that any further traffic has about the true time.
        self._end = float(round(time.time()))
        self._start = self._end - _MEASURED_SECONDS

    def messages(self) -> list[Outgoing]:
        """Return the readings whose fixes are measured."""
        return self._messages_between(self._start, self._end)

    def is_answered(self, fixes: Sequence[Fix]) -> bool:
        """Return whether every tag's last window has its fix."""
        last_window = self._end - self.bundle.settings.window
        finished = {fix.device for fix in fixes if fix.time is not None and fix.time >= last_window}
        return finished == set(_TAGS)

    def truth(self, fixes: Sequence[Fix]) -> Labels:
        """Return where each fix's tag really was."""
        times = np.array([fix.time for fix in fixes], dtype=np.float64)
        devices = np.array([fix.device for fix in fixes], dtype=object)
        positions = np.empty((len(fixes), 2))
        for tag in _TAGS:
            positions[devices == tag] = self._places(tag, times[devices == tag])
        no_floor = np.full(len(fixes), np.nan)
        no_spot = np.full(len(fixes), "", dtype=object)
        return Labels(time=times, device=devices, position=positions, floor=no_floor, spot=no_spot)

    def further_traffic(self) -> Iterator[tuple[list[Outgoing], float]]:
        """Yield further readings without end, in batches, each with its true rate in messages a second."""
        for start in count(self._end, _BATCH_SECONDS):
            messages = self._messages_between(start, start + _BATCH_SECONDS)
            yield messages, len(messages) / _BATCH_SECONDS

    def _lap(self, speed: float, stop: float) -> Route:
        """Return a route from time 0 that ends where it begins."""
        way_out = wander(self._site, _LAP_SECONDS, speed, stop, start=0.0)
        seconds_back = float(np.linalg.norm(way_out.places[-1] - way_out.places[0])) / speed
        return Route(
            np.append(way_out.times, way_out.times[-1] + seconds_back), np.vstack([way_out.places, way_out.places[0]])
        )

    def _places(self, tag: str, times: Floats) -> Floats:
        lap = self._laps[tag]
        return lap.at((times - self._start) % lap.times[-1])

    def _messages_between(self, start: float, end: float) -> list[Outgoing]:
        """Return the messages for all the tags' readings from `start` to `end`, in time order."""
        times = np.linspace(start, end, round(10 * (end - start)) + 1)  # ten points of the route a second
        readings: list[LabeledReading] = []
        for tag in _TAGS:
            readings += readings_along(self._site, Route(times, self._places(tag, times)), device=tag)
        return [_message(reading) for reading in sorted(readings)]


def _message(reading: LabeledReading) -> Outgoing:
    """Return the message that a receiver would publish, which does not hold the true position."""
    fields = {"device": reading.device, "rssi": reading.rssi, "time": reading.time, "recorded": True}
    return f"{PREFIX}/readings/{reading.receiver}", msgspec.json.encode(fields), False
