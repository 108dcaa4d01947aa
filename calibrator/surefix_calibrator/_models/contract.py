"""What every position model takes and gives.

A model's `predict` is written once, against `Ops`. With NumPy arrays it computes; with the exporter's
operations it records the ONNX graph. Positions are ground metres from the site's origin.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from surefix._base import Array, Floats, Ints
from surefix._radio import FloorPlan, Layout, RadioMap, SpotSignals, fit_layout_map, fit_radio_map
from surefix._signals import SILENCE

Tensor = Any  # (scans, columns), with + - * / and @
_PER_SCAN = ("rssi", "position", "floor", "spot", "device")  # the fields of `Training` with a row for each scan


class Ops:
    """Computes with NumPy the operations that a model may use. Reductions run along a scan's row and keep its axis."""

    def exp(self, x: Tensor) -> Tensor:
        """Return the exponential of each entry."""
        return np.exp(x)

    def log(self, x: Tensor) -> Tensor:
        """Return the natural logarithm of each entry."""
        return np.log(x)

    def sqrt(self, x: Tensor) -> Tensor:
        """Return the square root of each entry."""
        return np.sqrt(x)

    def tanh(self, x: Tensor) -> Tensor:
        """Return the hyperbolic tangent of each entry."""
        return np.tanh(x)

    def relu(self, x: Tensor) -> Tensor:
        """Return the entries with negative ones set to 0."""
        return np.maximum(x, 0)

    def softmax(self, x: Tensor) -> Tensor:
        """Return each row's exponentials, scaled to sum to 1."""
        # The input is clipped because weights that underflow to denormal numbers make the next product very slow.
        weights = self.exp(self.clip(x - self.largest(x), -40.0, 0.0))
        return weights * (1 / self.total(weights))

    def total(self, x: Tensor) -> Tensor:
        """Return the (scans, 1) sum of each row."""
        return x.sum(axis=1, keepdims=True)

    def largest(self, x: Tensor) -> Tensor:
        """Return the (scans, 1) maximum of each row."""
        return x.max(axis=1, keepdims=True)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Return the columns of all the parts, side by side."""
        return np.concatenate(parts, axis=1)

    def clip(self, x: Tensor, low: float, high: float) -> Tensor:
        """Return the entries limited to the range from `low` to `high`."""
        return np.clip(x, low, high)

    def rounded(self, x: Tensor) -> Tensor:
        """Return each entry rounded to the nearest whole number."""
        return np.round(x)

    def byte_product(self, x: Tensor, table: "ByteTable") -> Tensor:
        """Return `x @ table.values`, where `x` holds whole numbers from 0 to 127."""
        return x @ table.values

    def squared_length(self, x: Tensor) -> Tensor:
        """Return the (scans, 1) sum of each row's squares."""
        return self.total(x * x)

    def unit(self, x: Tensor) -> Tensor:
        """Return each row scaled to length 1. A row of zeros stays as it is."""
        return x * (1 / self.sqrt(self.squared_length(x) + 1e-6))


NUMPY = Ops()


@dataclass(frozen=True)
class ByteTable:
    """Holds a table quantised to bytes, which is several times as fast to multiply and a quarter of the size."""

    counts: Array  # (rows, columns) of uint8
    step: Floats  # (columns,) what one count is worth

    @classmethod
    def of(cls, table: Floats) -> Self:
        """Quantise a (rows, columns) table. Negative entries become 0."""
        largest = np.maximum(table.max(axis=0), 1e-6)
        step = (largest / 255).astype(np.float32)
        counts = np.round(np.maximum(table, 0) / step)
        return cls(counts.astype(np.uint8, order="C"), step)

    @cached_property
    def values(self) -> Floats:
        """Return the (rows, columns) numbers that the bytes stand for."""
        return np.asarray(self.counts * self.step)


@dataclass(frozen=True)
class Signals:
    """Holds a batch of scans as a model reads them, with the operations that suit their kind of tensor."""

    heard: Tensor  # (scans, receivers) 1 or 0
    level: Tensor  # (scans, receivers) dB above SILENCE, at least 1; 0 where not heard
    ops: Ops = NUMPY

    @classmethod
    def of(cls, rssi: Floats) -> Self:
        """Return the signals of (scans, receivers) dBm, with NaN for not heard."""
        heard = (~np.isnan(rssi)).astype(np.float32)
        level = np.fmax(rssi - SILENCE, 1) * heard
        return cls(heard, level)


@dataclass(frozen=True)
class Estimate:
    """Holds a model's position and floor scores for each scan."""

    position: Tensor  # (scans, 2) ground metres
    floors: Tensor  # (scans, floors) scores that sum to about 1


class Model(Protocol):
    """Estimates where scans were heard."""

    def predict(self, signals: Signals) -> Estimate:
        """Return each scan's position and floor scores."""


@dataclass(frozen=True)
class Training:
    """Holds the labelled scans that a model learns from."""

    rssi: Floats  # (scans, receivers) dBm, NaN for not heard
    position: Floats  # (scans, 2) ground metres
    floor: Ints  # (scans,) index into the site's floors
    spot: Ints  # (scans,)
    device: Ints  # (scans,)
    floors: int  # how many the site has
    layout: Layout | None = None  # the rooms and the receivers' positions, if a site file gives them
    plan: FloorPlan | None = None  # the rooms and their walls, if a site file has rooms
    offsets: Floats | None = None  # (receivers,) dB by which unlabelled scans found each louder than the usual

    @cached_property
    def radio_map(self) -> RadioMap:
        """Return the map of these spots, which the `pathloss` model and the tracker share."""
        spots = SpotSignals.of(self.rssi, self.position, self.floor, self.spot)
        return fit_layout_map(spots, self.layout, self.offsets) if self.layout else fit_radio_map(spots, plan=self.plan)

    @property
    def spots(self) -> int:
        """Return the number of different spots."""
        return len(np.unique(self.spot))

    def take(self, rows: Ints) -> Self:
        """Return the scans in these rows."""
        columns: dict[str, Any] = {name: getattr(self, name)[rows] for name in _PER_SCAN}
        return replace(self, **columns)

    def joined(self, other: Self) -> Self:
        """Return both sets of scans. The spots of `other` get new numbers, so that none is confused with these."""
        other = replace(other, spot=other.spot + self.spot.max(initial=-1) + 1)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in _PER_SCAN
        }
        return replace(self, **columns)

    @property
    def targets(self) -> Floats:
        """Return the (scans, 2 + floors) values to predict: the position, and then the floor as one-hot."""
        one_hot = np.eye(self.floors)[self.floor]
        return np.column_stack([self.position, one_hot])

    def errors(self, positions: Floats) -> Floats:
        """Return the (scans,) metres from each of (scans, 2) positions to the true one."""
        return np.asarray(np.linalg.norm(positions - self.position, axis=1))


def linear_estimate(features: Tensor, weights: Floats, offset: Floats) -> Estimate:
    """Return the estimate of a linear model, which predicts the targets as `features @ weights + offset`."""
    weights = weights.astype(np.float32)
    offset = offset.astype(np.float32)
    position = features @ weights[:, :2] + offset[:2]
    floors = features @ weights[:, 2:] + offset[2:]
    return Estimate(position, floors)


Family = Callable[[Sequence[Training], int], Iterator[Sequence[Model]]]
"""`fit(parts, seed)` yields, for each setting worth trying, a model for each part that learnt from that part alone.

The parts are the folds of the cross-validation, and last the whole training part.
"""
