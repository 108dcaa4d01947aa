"""A trained three-hidden-layer network, how scans are encoded for it, and how much training it gets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surefix._base import Floats
from surefix_calibrator._models.contract import Estimate, Ops, Signals, Tensor, Training

# These bring the inputs to about the size 1 that the first weights are drawn for.
_MIDDLE_LEVEL = 32.0  # dB above SILENCE
_PER_DB = 0.1
_SPARSE_LENGTH = 3.0

# On UJIIndoorLoc, five such networks take a quarter of a minute.
BRIEF_WIDTH = 128
_BRIEF_STEPS = 1000


@dataclass(frozen=True)
class Effort:
    """Says how large a network is, and how long it trains."""

    width: int  # units in each hidden layer
    steps: int
    batch: int = 128  # scans in each step
    rate: float = 6e-3  # of learning, at the peak of one cycle; high, because there are few steps

    def brief(self) -> Self:
        """Return this effort cut to a few seconds. The learning rate is up to doubled, to make up for that."""
        steps = min(self.steps, _BRIEF_STEPS)
        stride = min(self.steps / steps, 2)
        return replace(self, width=min(self.width, BRIEF_WIDTH), steps=steps, rate=self.rate * stride)


@dataclass(frozen=True)
class Linear:
    """Applies one fully connected layer."""

    weights: Floats  # (inputs, outputs)
    biases: Floats  # (outputs,)

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.weights + self.biases


@dataclass(frozen=True)
class Mlp:
    """Places scans with a trained multilayer perceptron."""

    dense: bool  # how scans are encoded
    hidden: list[Linear]
    position: Linear
    floors: Linear

    def predict(self, signals: Signals) -> Estimate:
        """Return each scan's position and floor scores."""
        return self.predict_encoded(encode(signals, self.dense), signals.ops)

    def predict_encoded(self, x: Tensor, ops: Ops) -> Estimate:
        """Return the estimate for scans that went through `encode` already, which many networks can share."""
        for layer in self.hidden:
            x = ops.relu(layer(x))
        return Estimate(self.position(x), ops.softmax(self.floors(x)))


def is_dense(training: Training) -> bool:
    """Return whether most receivers hear most scans."""
    return bool(np.isnan(training.rssi).mean() < 0.5)


def encode(signals: Signals, dense: bool) -> Tensor:
    """Return a network's input: (scans, 2 × receivers) if `dense`, and otherwise (scans, receivers).

    On a dense site most receivers hear most scans, so a missing reading means a lost packet. Each receiver then gets a
    second column that marks it as missing. On other sites a missing reading means that the receiver is far away.
    """
    if dense:
        centred = (signals.level - signals.heard * _MIDDLE_LEVEL) * _PER_DB
        return signals.ops.join([centred, 1.0 - signals.heard])
    return signals.ops.unit(signals.level) * _SPARSE_LENGTH
