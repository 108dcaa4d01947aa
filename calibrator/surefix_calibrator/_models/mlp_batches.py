"""What a network trains on: scans drawn evenly over spots, spliced with neighbours, and roughened like live ones."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree

from surefix._base import Ints
from surefix._geometry import spot_means
from surefix._signals import SILENCE
from surefix_calibrator._models.contract import Ops, Signals, Tensor, Training
from surefix_calibrator._models.mlp import Effort
from surefix_calibrator._models.prototypes import stacked

_MOST_SPLICED = 0.5  # a scan takes a share of its receivers from its partner, drawn between 0 and this
_MOST_DROPPED = 0.4  # and loses a share of its receivers, drawn between 0 and this
_GAIN_DB = 4.0  # how much one device is typically louder than another
_NOISE_DB = 2.0  # how much a reading typically wavers
_NEIGHBOURS = 8  # a partner comes from one of this many nearest spots, the scan's own among them
_FARTHEST_PARTNER = 1e3  # metres; less than lies between stacked floors
_UNHEARD = -1e3  # stands for NaN, far below any level


class _TorchOps(Ops):
    """What `encode` needs, on (parts, scans, receivers) tensors."""

    def sqrt(self, x: Tensor) -> Tensor:
        return x.sqrt()

    def total(self, x: Tensor) -> Tensor:
        return x.sum(dim=-1, keepdim=True)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), dim=-1)


class Batches:
    """A batch for each part at every step. `targets` has a row for each scan of each part, in order."""

    def __init__(self, parts: Sequence[Training], targets: torch.Tensor, effort: Effort, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._targets = targets
        levels = [np.nan_to_num(part.rssi - SILENCE, nan=_UNHEARD) for part in parts]
        self._level = torch.from_numpy(np.concatenate(levels))

        starts = np.cumsum([0] + [len(part.spot) for part in parts])
        pairs = [_draw_pairs(part, effort, [seed, k]) + starts[k] for k, part in enumerate(parts)]
        self._pairs = torch.from_numpy(np.stack(pairs, axis=2))  # (2, steps, parts, batch)

        self._per_reading = (len(parts), effort.batch, parts[0].rssi.shape[1])
        self._per_scan = (len(parts), effort.batch, 1)
        # Slices of two long random sequences cost far less than fresh draws at every step.
        length = 2 * math.prod(self._per_reading) + 10_000
        self._uniform = torch.from_numpy(self._rng.random(length, dtype=np.float32))
        self._normal = torch.from_numpy(self._rng.standard_normal(length, dtype=np.float32))

    def draw(self, step: int) -> tuple[Signals, torch.Tensor]:
        """The (parts, batch, receivers) scans of this step, and their (parts, batch, 2 + floors) targets."""
        own, partner = self._pairs[:, step]
        spliced_share = self._slice(self._uniform, self._per_scan) * _MOST_SPLICED
        from_partner = self._slice(self._uniform, self._per_reading) < spliced_share
        level = torch.where(from_partner, self._level[partner], self._level[own])
        targets = torch.lerp(self._targets[own], self._targets[partner], spliced_share)

        luck = self._slice(self._uniform, self._per_reading)
        dropped_share = self._slice(self._uniform, self._per_scan) * _MOST_DROPPED
        heard = ((luck > dropped_share) & (level > _UNHEARD)).float()

        level.add_(self._slice(self._normal, self._per_reading), alpha=_NOISE_DB)
        level.add_(self._slice(self._normal, self._per_scan), alpha=_GAIN_DB)
        level.clamp_(min=1).mul_(heard)
        return Signals(heard, level, _TorchOps()), targets

    def _slice(self, sequence: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
        size = math.prod(shape)
        start = int(self._rng.integers(len(sequence) - size))
        return sequence[start : start + size].view(shape)


def _draw_pairs(part: Training, effort: Effort, seed: list[int]) -> Ints:
    """(2, steps, batch) rows of `part`: a scan, and a partner from the same or a neighbouring spot."""
    rng = np.random.default_rng(seed)
    shape = (effort.steps, effort.batch)
    neighbours = _neighbouring_spots(part)
    own = rng.integers(len(neighbours), size=shape)
    partner = neighbours[own, rng.integers(_NEIGHBOURS, size=shape)]
    spots = np.stack([own, partner])

    by_spot = np.argsort(part.spot, kind="stable")
    _, starts, counts = np.unique(part.spot[by_spot], return_index=True, return_counts=True)
    within_spot = (rng.random(spots.shape) * counts[spots]).astype(np.intp)
    return np.asarray(by_spot[starts[spots] + within_spot])


def _neighbouring_spots(part: Training) -> Ints:
    """(spots, 8): the nearest spots. A spot stands in for those of its neighbours that are unusually far."""
    places = spot_means(stacked(part), part.spot)
    distances, neighbours = KDTree(places).query(places, k=_NEIGHBOURS)
    to_fourth = distances[:, min(4, len(places) - 1)]
    near = distances <= min(2 * np.median(to_fourth), _FARTHEST_PARTNER)
    itself = neighbours[:, :1]
    return np.asarray(np.where(near, neighbours, itself))
