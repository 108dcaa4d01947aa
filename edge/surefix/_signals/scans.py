"""Recorded signal strengths in memory: whole scans, or single readings.

RSSI is in dBm, and NaN means not heard. Only values in [WEAKEST_RSSI, 0) are signal strengths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Array, Bools, Floats, Ints
from surefix._signals.ids import receiver_key

WEAKEST_RSSI = -127.0  # radios report it in a signed byte, and keep -128 for "none"
SILENCE = -105.0  # the models and the drift check measure loudness from here
_LATEST_TIME = 1e11  # Unix seconds, in the year 5138; as milliseconds, it is in 1973


def are_signals(rssi: Floats) -> Bools:
    """Return which of these dBm values are in the range of signal strengths. NaN is not."""
    return (rssi >= WEAKEST_RSSI) & (rssi < 0)


def is_signal(rssi: float) -> bool:
    """Return whether one dBm value is in the range of signal strengths."""
    return WEAKEST_RSSI <= rssi < 0


def epoch_seconds(stamp: float) -> float:
    """Convert a Unix time in s, ms, µs or ns to seconds. The unit is inferred from the number's size."""
    for per_second in (1.0, 1e3, 1e6):
        if abs(stamp) < _LATEST_TIME * per_second:
            return stamp / per_second
    return stamp / 1e9


@dataclass(frozen=True)
class Labels:
    """Holds what a table says of each row besides its signal strengths. A missing value is NaN, or "" for text."""

    time: Floats  # (rows,)
    device: Array  # (rows,) of str
    position: Floats  # (rows, 2) in the file's own coordinates
    floor: Floats  # (rows,)
    spot: Array  # (rows,) of str

    @property
    def are_one_recording(self) -> bool:
        """Return whether the rows seem to be one device's recording: they name no device, and their times rise."""
        are_unnamed = all(device.startswith("row-") for device in self.device)
        return are_unnamed and bool((np.diff(self.time) > 0).all())

    def take(self, rows: Array) -> Self:
        """Return the labels of the given rows. `rows` holds row numbers, or is a mask."""
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all the parts, in order."""
        names = vars(parts[0])
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


@dataclass(frozen=True)
class Scans:
    """Holds whole scans, either as a table gave them or as they were gathered from single readings."""

    receivers: tuple[str, ...]
    rssi: Floats  # (scans, receivers), float32
    labels: Labels
    end_position: Floats | None = None  # (scans, 2) where the device was as each window closed; None for whole scans

    def __len__(self) -> int:
        return len(self.rssi)

    @property
    def truth(self) -> Floats:
        """Return the (scans, 2) true positions at each scan's `time`. These are what the circles must contain."""
        return self.labels.position if self.end_position is None else self.end_position

    @property
    def are_windows(self) -> bool:
        """Return whether the scans were gathered from single readings."""
        return self.end_position is not None

    def take(self, rows: Array) -> Self:
        """Return the scans of the given rows. `rows` holds row numbers, or is a mask."""
        end_position = None if self.end_position is None else self.end_position[rows]
        return type(self)(self.receivers, self.rssi[rows], self.labels.take(rows), end_position)

    def heard_in(self, row: int) -> dict[str, float]:
        """Return one scan as a mapping from receiver to dBm, without the receivers that did not hear it."""
        heard = np.flatnonzero(~np.isnan(self.rssi[row]))
        return {self.receivers[column]: float(self.rssi[row, column]) for column in heard}

    def aligned(self, receivers: Sequence[str]) -> Floats:
        """Return the dBm matrix with a column for each of `receivers`, matched by id. An unknown one is all NaN."""
        own = {receiver_key(name): column for column, name in enumerate(self.receivers)}
        source = np.array([own.get(receiver_key(name), -1) for name in receivers], dtype=np.intp)
        matrix = self.rssi.take(source, axis=1)
        matrix[:, source < 0] = np.nan
        return matrix

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all the parts, with a column for every receiver that any of them has.

        The receivers are sorted, so that the order of a file's columns never changes a result.
        """
        # Reversed, so that the first part's spelling is the one that stays.
        spelling = {receiver_key(name): name for part in reversed(parts) for name in part.receivers}
        receivers = tuple(spelling[key] for key in sorted(spelling))
        matrices = [part.aligned(receivers) for part in parts]
        rssi = matrices[0] if len(parts) == 1 else np.concatenate(matrices)
        labels = Labels.join([part.labels for part in parts])
        end_position = None
        if any(part.are_windows for part in parts):
            end_position = np.concatenate([part.truth for part in parts])
        return cls(receivers, rssi, labels, end_position)


@dataclass(frozen=True)
class Readings:
    """Holds valid single readings, in time order."""

    receivers: tuple[str, ...]
    receiver: Ints  # (readings,) index into `receivers`
    rssi: Floats  # (readings,)
    labels: Labels

    def __len__(self) -> int:
        return len(self.rssi)
