"""Trains MLPs with torch. scikit-learn's cannot augment each batch, or train several networks at once.

Several train together as one batched model, but share nothing: each draws its scans, its scale and
its updates from its own part alone.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import torch

from surefix._base import Floats
from surefix_calibrator._models.contract import Tensor, Training
from surefix_calibrator._models.mlp_batches import Batches
from surefix_calibrator._models.network import Effort, Linear, Mlp, encode
from surefix_calibrator._progress import progress

_HIDDEN_LAYERS = 3
_WARM_UP = 0.1  # the share of the steps that it takes to reach the peak rate
_WEIGHT_DECAY = 0.05
_FLOOR_WEIGHT = 0.1  # of the floor's cross-entropy, beside the distance; floors are easy and must not take over


@dataclass(frozen=True)
class _Standardiser:
    """Centres and scales positions, so that a network learns numbers of about size 1 on any site."""

    centre: Floats
    scale: float

    @classmethod
    def of(cls, part: Training) -> Self:
        """Return the standardiser for these scans' positions."""
        centre = part.position.mean(axis=0)
        return cls(centre, max(float((part.position - centre).std()), 0.1))

    def targets(self, part: Training) -> Floats:
        """Return the scans' targets, with their positions standardised."""
        targets = part.targets
        targets[:, :2] = (targets[:, :2] - self.centre) / self.scale
        return targets.astype(np.float32)

    def in_metres(self, layer: Linear) -> Linear:
        """Return an output layer that gives metres, from one that gives standardised positions."""
        biases = layer.biases * self.scale + self.centre
        return Linear(layer.weights * self.scale, biases.astype(np.float32))


class _Networks:
    """Holds several networks of one shape. Every weight and bias has a first axis with an entry for each."""

    def __init__(self, count: int, widths: Sequence[int], seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.weights = []
        self.biases = []
        for inputs, outputs in pairwise(widths):
            uniform = 2 * torch.rand(count, inputs, outputs, generator=generator) - 1
            self.weights.append((uniform / math.sqrt(inputs)).requires_grad_())
            self.biases.append(torch.zeros(count, 1, outputs, requires_grad=True))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return each network's outputs for its own rows of the (networks, batch, inputs) tensor."""
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = torch.baddbmm(bias, x, weight).relu_()
        return torch.baddbmm(self.biases[-1], x, self.weights[-1])

    def layers_of(self, network: int) -> list[Linear]:
        """Return one network's layers as NumPy arrays."""
        return [
            Linear(_as_array(weight[network]), _as_array(bias[network, 0]))
            for weight, bias in zip(self.weights, self.biases, strict=True)
        ]


def train(parts: Sequence[Training], effort: Effort, dense: bool, seed: int, title: str | None) -> list[Mlp]:
    """Return a network for each part, trained on that part alone. Progress is shown under `title`, if any."""
    standardisers = [_Standardiser.of(part) for part in parts]
    targets = np.concatenate([own.targets(part) for own, part in zip(standardisers, parts, strict=True)])
    batches = Batches(parts, targets, effort, seed)

    receivers = parts[0].rssi.shape[1]
    inputs = 2 * receivers if dense else receivers
    networks = _Networks(len(parts), [inputs, *[effort.width] * _HIDDEN_LAYERS, targets.shape[1]], seed)
    parameters = [*networks.weights, *networks.biases]
    optimiser = torch.optim.AdamW(parameters, effort.rate, weight_decay=_WEIGHT_DECAY, eps=1e-6, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, effort.rate, effort.steps, pct_start=_WARM_UP)

    def by_network(rows: Floats) -> torch.Tensor:
        return torch.from_numpy(rows).view(len(parts), effort.batch, -1)

    with _torch_set_for_speed():
        for step in progress(range(effort.steps), title):
            signals, wanted = batches.draw(step)
            output = networks.forward(by_network(encode(signals, dense)))
            optimiser.zero_grad()
            _loss(output, by_network(wanted)).backward()
            optimiser.step()
            schedule.step()

    models = []
    for network, standardiser in enumerate(standardisers):
        *hidden, last = networks.layers_of(network)
        position = Linear(last.weights[:, :2], last.biases[:2])
        floors = Linear(last.weights[:, 2:], last.biases[2:])
        models.append(Mlp(dense, hidden, standardiser.in_metres(position), floors))
    return models


def _loss(output: torch.Tensor, wanted: torch.Tensor) -> Tensor:
    """Return the sum of the networks' own losses, so that no gradient depends on another network."""
    squared_distance = (output[..., :2] - wanted[..., :2]).square().sum(dim=-1)
    distance = (squared_distance + 1e-6).sqrt()
    cross_entropy = -(wanted[..., 2:] * output[..., 2:].log_softmax(dim=-1)).sum(dim=-1)
    return (distance + _FLOOR_WEIGHT * cross_entropy).mean(dim=1).sum()


@contextmanager
def _torch_set_for_speed() -> Iterator[None]:
    """Run torch on one thread, with denormal numbers flushed to zero, for the length of the block."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # for the reason that `one_thread` gives
    # The moments of unused weights decay into denormal numbers, which are many times slower.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


def _as_array(parameter: torch.Tensor) -> Floats:
    """Return the weights with tiny ones set to zero, because denormal numbers would slow a gateway down."""
    values = parameter.detach().numpy()
    return np.where(abs(values) < 1e-12, np.float32(0), values)
