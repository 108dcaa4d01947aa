"""Three-hidden-layer MLPs, as position models and as the fold labellers. `mlp_training` trains them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surefix._base import Floats
from surefix_calibrator._models.contract import Estimate, Ops, Signals, Tensor, Training

# These bring the inputs to about the size 1 that the first weights are drawn for.
_MIDDLE_LEVEL = 32.0  # dB above SILENCE
_PER_DB = 0.1
_SPARSE_LENGTH = 3.0

_LARGE_SURVEY = 300  # spots; beyond it a wider network pays
_STEPS_PER_SPOT = 8
# On UJIIndoorLoc, five such networks take a quarter of a minute.
_BRIEF_WIDTH = 128
_BRIEF_STEPS = 1000


@dataclass(frozen=True)
class Effort:
    """How large a network is, and how long it trains."""

    width: int  # units in each hidden layer
    steps: int
    batch: int = 128  # scans in each step
    rate: float = 6e-3  # of learning, at the peak of one cycle; high, because there are few steps

    def brief(self) -> Self:
        """This effort cut to a few seconds. Longer strides, up to twice, make up for most of the lost steps."""
        steps = min(self.steps, _BRIEF_STEPS)
        stride = min(self.steps / steps, 2)
        return replace(self, width=min(self.width, _BRIEF_WIDTH), steps=steps, rate=self.rate * stride)


@dataclass(frozen=True)
class Linear:
    weights: Floats  # (inputs, outputs)
    biases: Floats  # (outputs,)

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.weights + self.biases


@dataclass(frozen=True)
class Mlp:
    dense: bool  # how scans are encoded
    hidden: list[Linear]
    position: Linear
    floors: Linear

    def predict(self, signals: Signals) -> Estimate:
        return self.predict_encoded(encode(signals, self.dense), signals.ops)

    def predict_encoded(self, x: Tensor, ops: Ops) -> Estimate:
        """For scans that went through `encode` already, so that many networks can share that work."""
        for layer in self.hidden:
            x = ops.relu(layer(x))
        return Estimate(self.position(x), ops.softmax(self.floors(x)))


def is_dense(training: Training) -> bool:
    """Whether most receivers hear most scans."""
    return bool(np.isnan(training.rssi).mean() < 0.5)


def encode(signals: Signals, dense: bool) -> Tensor:
    """A network's input: (scans, 2 × receivers) if `dense`, else (scans, receivers).

    Where most receivers hear most scans, a gap is a lost packet, and gets a column of its own. Elsewhere it
    means far away.
    """
    if dense:
        centred = (signals.level - signals.heard * _MIDDLE_LEVEL) * _PER_DB
        return signals.ops.join([centred, 1.0 - signals.heard])
    return signals.ops.unit(signals.level) * _SPARSE_LENGTH


def train_mlps(parts: Sequence[Training], effort: Effort, dense: bool, seed: int, title: str | None) -> list[Mlp]:
    """A network for each part, which learns from that part alone. Progress is shown under `title`, if any."""
    # Torch takes seconds to load, and an export without networks never needs it.
    from surefix_calibrator._models.mlp_training import train

    return train(parts, effort, dense, seed, title)


def fit(parts: Sequence[Training], seed: int) -> Iterator[list[Mlp]]:
    """Briefly trained networks, which add about as much to a blend that another model leads as thorough ones do."""
    yield train_mlps(parts, _thorough_effort(parts[-1]).brief(), is_dense(parts[-1]), seed, None)


def fit_thoroughly(parts: Sequence[Training], seed: int) -> Iterator[list[Mlp]]:
    """For a survey on which the networks lead. On a large one it takes ten times as long as `fit`."""
    yield train_mlps(parts, _thorough_effort(parts[-1]), is_dense(parts[-1]), seed, None)


def was_brief(training: Training) -> bool:
    """Whether `fit_thoroughly` differs from `fit`."""
    effort = _thorough_effort(training)
    return effort != effort.brief()


def _thorough_effort(training: Training) -> Effort:
    return Effort(
        width=256 if training.spots > _LARGE_SURVEY else _BRIEF_WIDTH,
        steps=int(np.clip(_STEPS_PER_SPOT * training.spots, 300, 4000)),
        batch=int(np.clip(len(training.spot) // 8, 32, 128)),
    )
