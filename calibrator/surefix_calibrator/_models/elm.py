"""The paper's extreme learning machine, whose hidden units are random."""

from collections.abc import Iterator, Sequence

import numpy as np

from surefix_calibrator._models.contract import Signals, Tensor, Training
from surefix_calibrator._models.readout import LEVEL_RANGE, Layer, Readout, fit_ridges

_HIDDEN_UNITS = 500
_PENALTIES = (1e-3, 1e-2, 1e-1)  # cross-validation picks one


def fit(parts: Sequence[Training], seed: int) -> Iterator[Sequence[Readout]]:
    """Yield a model for each part, once for each ridge penalty."""
    hidden = _random_layer(parts[0].rssi.shape[1], seed)
    by_part = [_fit_part(part, hidden) for part in parts]
    yield from zip(*by_part, strict=True)


def _random_layer(receivers: int, seed: int) -> Layer:
    """Return a hidden layer with random weights, which are never trained."""
    rng = np.random.default_rng(seed)
    weights = (rng.uniform(-1, 1, (receivers, _HIDDEN_UNITS)) / LEVEL_RANGE).astype(np.float32)
    biases = rng.uniform(-1, 1, _HIDDEN_UNITS).astype(np.float32)

    def hidden(signals: Signals) -> Tensor:
        # tanh(z / 2) is the logistic function, centred on zero.
        return signals.ops.tanh((signals.level @ weights + biases) * 0.5)

    return hidden


def _fit_part(training: Training, hidden: Layer) -> list[Readout]:
    """Return a model of these scans for each ridge penalty."""
    fits, offset = fit_ridges(training, hidden(Signals.of(training.rssi)), _PENALTIES)
    return [Readout(hidden, weights, offset) for weights in fits]
