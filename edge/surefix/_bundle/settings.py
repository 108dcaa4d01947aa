"""The settings that turn readings into model input. They travel in the bundle.

The guarantee is about the scans that `answerable` admits, so calibration, the gateway and the
exported graph all apply this one rule.
"""

from typing import Annotated, Literal

import msgspec
import numpy as np

from surefix._base import Bools, Floats
from surefix._bundle.habits import TableHabits
from surefix._geometry import Frame
from surefix._signals import is_signal

_Seconds = Annotated[float, msgspec.Meta(ge=0)]

# A format-1 bundle has no `lag`, so the age of its signals is estimated from its window. A window of `_SLOW_WINDOW`
# seconds or more was chosen only for slow feeds. The commonest slow feed sends a 15 s mean, which is 7.5 s old.
_SLOW_WINDOW = 4.5
_AGE_OF_A_MEAN = 7.5
_SLOW_AGE = 3.0  # seconds, in which a walker crosses a room


class Settings(msgspec.Struct, frozen=True):
    """Says how readings become the model's input: the receivers, the coordinates, the window and the limits.

    The fields after `window_guessed` were added in format 2.
    """

    receivers: tuple[str, ...]
    frame: Frame
    floors: tuple[int, ...]
    window: Annotated[float, msgspec.Meta(gt=0)]
    not_heard: tuple[float, ...]
    min_heard: Annotated[int, msgspec.Meta(ge=1)]
    max_heard: int
    max_mean_rssi: float
    window_guessed: bool = False  # the labels were whole scans, and nobody said how long each took
    hold: _Seconds = 0.0  # how long a receiver's latest report stands in for newer ones
    lag: _Seconds | None = None  # how old a window's signals are at its end
    motion_db: float | None = None  # only format 2's tracker used it
    typical_error: Annotated[float, msgspec.Meta(gt=0)] = 1.0  # metres, of the graph on spots that it never saw
    tracked: Literal["readings", "scans"] = "readings"  # the kind of input that the tracker was certified on
    scores_floors: bool = False  # whether the graph has the output `floor_scores`
    taught: int = 0  # how many of the last `receivers` joined after training, and are known only to the radio map
    table_habits: TableHabits = TableHabits()  # how the survey's files were written, for reading later ones

    @property
    def signal_age(self) -> float:
        """Return how many seconds old a window's signals are, on average, at the time of its fix."""
        if self.lag is not None:
            return self.lag
        return self.window / 2 + (_AGE_OF_A_MEAN if self.window >= _SLOW_WINDOW else 0.0)

    @property
    def is_slow_feed(self) -> bool:
        """Return whether the feed is so slow that a walker's scan mixes signals from places metres apart."""
        return self.signal_age >= _SLOW_AGE

    def is_heard(self, rssi: float) -> bool:
        """Return whether a dBm value is a signal strength, and not one of the values that mean "not heard"."""
        return is_signal(rssi) and rssi not in self.not_heard

    def answerable(self, rssi: Floats) -> Bools:
        """Return a mask of the scans that get a position, for a (scans, receivers) matrix of dBm.

        A scan gets no position if too few receivers heard it. Nor does it get one if it is far louder, or was heard by
        far more receivers, than the survey's scans.
        """
        heard = (~np.isnan(rssi)).sum(axis=1)
        plausible = np.nansum(rssi, axis=1) <= self.max_mean_rssi * heard
        return np.asarray((heard >= self.min_heard) & (heard <= self.max_heard) & plausible)

    @property
    def readings_caveat(self) -> str | None:
        """Return a warning for anyone who sends single readings, or None if the bundle was certified for them."""
        if not self.window_guessed:
            return None
        return (
            f"Single readings are gathered over {self.window:g} s, but this bundle was certified on whole scans. "
            "The promise holds only if those were gathered alike. Certify on single readings to be sure, with "
            "`surefix recalibrate --calibration FILE`, or export with --window if you know their length"
        )

    def why_unanswered(self, heard: int) -> str:
        """Return the `reason` for a scan that got no position. `heard` is its number of readings."""
        if heard < self.min_heard:
            return f"too little heard: {heard} surveyed receiver(s), and {self.min_heard} are needed"
        return "implausible scan: far louder, or heard by far more receivers, than any in the survey"
