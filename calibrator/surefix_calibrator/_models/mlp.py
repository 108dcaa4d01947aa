"""Three-hidden-layer MLPs, as position models and as the fold labellers.

Several train together as one batched model, but share nothing: each draws its scans, its scale and
its updates from its own part alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy.spatial import KDTree

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix._signals import SILENCE
from surefix_calibrator._models.contract import Estimate, Ops, Signals, Tensor, Training
from surefix_calibrator._models.prototypes import stacked
from surefix_calibrator._progress import progress

_LEARNING_RATE = 6e-3
_DROPOUT = 0.4  # each scan loses a share of its receivers, drawn between 0 and this
_GAIN_DB = 4.0
_NOISE_DB = 2.0
_MIX_NEIGHBOURS = 8


@dataclass(frozen=True)
class Effort:
    width: int
    steps: int
    batch: int = 128


@dataclass(frozen=True)
class Mlp:
    dense: bool
    hidden: list[tuple[Floats, Floats]]
    position: tuple[Floats, Floats]
    floors: tuple[Floats, Floats]

    def predict(self, signals: Signals) -> Estimate:
        return self.predict_encoded(encode(signals, self.dense), signals.ops)

    def predict_encoded(self, x: Tensor, ops: Ops) -> Estimate:
        for weights, biases in self.hidden:
            x = ops.relu(x @ weights + biases)
        return Estimate(x @ self.position[0] + self.position[1], ops.softmax(x @ self.floors[0] + self.floors[1]))


def encode(signals: Signals, dense: bool) -> Tensor:
    """Where most receivers hear most scans, a gap is a lost packet. Elsewhere it means far away."""
    if dense:
        return signals.ops.join([(signals.level - signals.heard * 32.0) * 0.1, 1.0 - signals.heard])
    return signals.ops.unit(signals.level) * 3.0


class _TorchOps(Ops):
    def sqrt(self, x: Tensor) -> Tensor:
        return x.sqrt()

    def total(self, x: Tensor) -> Tensor:
        return x.sum(dim=-1, keepdim=True)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), dim=-1)


class _Batches:
    """Draws spots evenly, splices each scan with one from nearby, and roughens it as a live scan would be."""

    def __init__(self, parts: Sequence[Training], effort: Effort, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._level = torch.from_numpy(np.concatenate([np.nan_to_num(part.rssi - SILENCE, nan=-1e3) for part in parts]))
        starts = np.cumsum([0] + [len(part.spot) for part in parts])
        pairs = [_draw_pairs(part, effort, [seed, k]) + starts[k] for k, part in enumerate(parts)]
        self._pairs = torch.from_numpy(np.stack(pairs, axis=2))
        self._shape = (len(parts), effort.batch, parts[0].rssi.shape[1])
        # Slices of two long random sequences cost far less than fresh draws at every step.
        size = 2 * math.prod(self._shape) + 10_000
        self._uniform = torch.from_numpy(self._rng.random(size, dtype=np.float32))
        self._normal = torch.from_numpy(self._rng.standard_normal(size, dtype=np.float32))

    def _slice(self, source: torch.Tensor, per_scan: bool = False) -> torch.Tensor:
        shape = (*self._shape[:2], 1) if per_scan else self._shape
        start = int(self._rng.integers(len(source) - math.prod(shape)))
        return source[start : start + math.prod(shape)].view(shape)

    def draw(self, step: int, targets: torch.Tensor) -> tuple[Signals, torch.Tensor]:
        first, second = self._pairs[:, step]
        share = self._slice(self._uniform, per_scan=True) * 0.5
        level = torch.where(self._slice(self._uniform) < share, self._level[second], self._level[first])
        kept = self._slice(self._uniform) > self._slice(self._uniform, per_scan=True) * _DROPOUT
        heard = (kept & (level > -500)).float()
        level.add_(self._slice(self._normal), alpha=_NOISE_DB)
        level.add_(self._slice(self._normal, per_scan=True), alpha=_GAIN_DB)
        signals = Signals(heard, level.clamp_(min=1).mul_(heard), _TorchOps())
        return signals, torch.lerp(targets[first], targets[second], share)


def _draw_pairs(part: Training, effort: Effort, seed: list[int]) -> Ints:
    """(2, steps, batch) rows of `part`: a scan, and one from the same or a neighbouring spot."""
    rng, shape = np.random.default_rng(seed), (effort.steps, effort.batch)
    order = np.argsort(part.spot, kind="stable")
    _, starts, counts = np.unique(part.spot[order], return_index=True, return_counts=True)
    places = spot_means(stacked(part), part.spot)
    gaps, neighbours = KDTree(places).query(places, k=_MIX_NEIGHBOURS)
    near = gaps <= min(2 * np.median(gaps[:, min(4, len(places) - 1)]), 1e3)
    neighbours = np.where(near, neighbours, neighbours[:, :1])
    first = rng.integers(len(places), size=shape)
    spots = np.stack([first, neighbours[first, rng.integers(_MIX_NEIGHBOURS, size=shape)]])
    return np.asarray(order[starts[spots] + (rng.random(spots.shape) * counts[spots]).astype(np.intp)])


def train_mlps(parts: Sequence[Training], effort: Effort, dense: bool, seed: int, title: str | None) -> list[Mlp]:
    centres = [part.position.mean(axis=0) for part in parts]
    scales = [max(float((part.position - at).std()), 0.1) for part, at in zip(parts, centres, strict=True)]
    scaled = [part.targets for part in parts]
    for rows, centre, scale in zip(scaled, centres, scales, strict=True):
        rows[:, :2] = (rows[:, :2] - centre) / scale
    targets = torch.from_numpy(np.concatenate(scaled).astype(np.float32))

    inputs = parts[0].rssi.shape[1] * (2 if dense else 1)
    generator = torch.Generator().manual_seed(seed)
    weights, biases = [], []
    for before, after in pairwise([inputs, effort.width, effort.width, effort.width, targets.shape[1]]):
        uniform = torch.rand(len(parts), before, after, generator=generator)
        weights.append(((2 * uniform - 1) / math.sqrt(before)).requires_grad_())
        biases.append(torch.zeros(len(parts), 1, after, requires_grad=True))
    optimiser = torch.optim.AdamW([*weights, *biases], _LEARNING_RATE, weight_decay=0.05, eps=1e-6, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, effort.steps, pct_start=0.1)

    batches = _Batches(parts, effort, seed)
    for step in _steps(effort, sum(weight.numel() for weight in weights), title):
        signals, wanted = batches.draw(step, targets)
        x = encode(signals, dense)
        for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            x = torch.baddbmm(bias, x.relu() if layer else x, weight)
        miss = ((x[..., :2] - wanted[..., :2]).square().sum(dim=-1) + 1e-6).sqrt()
        wrong_floor = -(wanted[..., 2:] * x[..., 2:].log_softmax(dim=-1)).sum(dim=-1)
        optimiser.zero_grad()
        (miss + 0.1 * wrong_floor).mean(dim=1).sum().backward()
        optimiser.step()
        schedule.step()

    models = []
    for k, (centre, scale) in enumerate(zip(centres, scales, strict=True)):
        *hidden, (last, offset) = [(_array(w[k]), _array(b[k, 0])) for w, b in zip(weights, biases, strict=True)]
        position = last[:, :2] * scale, (offset[:2] * scale + centre).astype(np.float32)
        models.append(Mlp(dense, hidden, position, (last[:, 2:], offset[2:])))
    return models


def _steps(effort: Effort, parameters: int, title: str | None) -> Iterator[int]:
    """The step numbers, with torch set up for speed while they last."""
    threads = torch.get_num_threads()
    # On a small model, threads spend longer waiting for each other than working.
    torch.set_num_threads(threads if parameters * effort.batch > 1e8 else 1)
    # The moments of unused weights decay into denormal numbers, which are many times slower.
    torch.set_flush_denormal(True)
    try:
        yield from progress(range(effort.steps), title)
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


def _array(parameter: torch.Tensor) -> Floats:
    values = parameter.detach().numpy()
    return np.where(abs(values) < 1e-12, np.float32(0), values)


def is_dense(training: Training) -> bool:
    return bool(np.isnan(training.rssi).mean() < 0.5)


def fit_mlp(parts: Sequence[Training], seed: int, title: str | None = None) -> Iterator[list[Mlp]]:
    spots = len(np.unique(parts[-1].spot))
    batch = int(np.clip(len(parts[-1].spot) // 8, 32, 128))
    effort = Effort(256 if spots > 300 else 128, int(np.clip(8 * spots, 300, 4000)), batch)
    yield train_mlps(parts, effort, is_dense(parts[-1]), seed, title)
