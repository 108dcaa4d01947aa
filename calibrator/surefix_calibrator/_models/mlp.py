"""Three-hidden-layer MLPs, as position models and as the fold labellers. `mlp_training` trains them."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec

import numpy as np

from surefix_calibrator._models.contract import Training
from surefix_calibrator._models.network import BRIEF_WIDTH, Effort, Mlp, is_dense

_LARGE_SURVEY = 300  # spots; beyond it a wider network pays
_STEPS_PER_SPOT = 8


def can_train_networks() -> bool:
    """Return whether torch is installed. `surefix[home]` leaves it out."""
    try:
        return find_spec("torch") is not None
    except ImportError:
        return False


def train_mlps(parts: Sequence[Training], effort: Effort, dense: bool, seed: int, title: str | None) -> list[Mlp]:
    """Return a network for each part, trained on that part alone. Progress is shown under `title`, if any."""
    # Torch takes seconds to load, and an export without networks never needs it.
    from surefix_calibrator._models.mlp_training import train

    return train(parts, effort, dense, seed, title)


def fit(parts: Sequence[Training], seed: int) -> Iterator[list[Mlp]]:
    """Yield a briefly trained network for each part. That is enough in a blend that another model leads."""
    yield train_mlps(parts, _thorough_effort(parts[-1]).brief(), is_dense(parts[-1]), seed, None)


def fit_thoroughly(parts: Sequence[Training], seed: int) -> Iterator[list[Mlp]]:
    """Yield a fully trained network for each part. On a large survey that takes ten times as long as `fit`."""
    yield train_mlps(parts, _thorough_effort(parts[-1]), is_dense(parts[-1]), seed, None)


def was_brief(training: Training) -> bool:
    """Return whether `fit_thoroughly` would train for longer than `fit` does."""
    effort = _thorough_effort(training)
    return effort != effort.brief()


def _thorough_effort(training: Training) -> Effort:
    """Return the network's width, steps and batch size for full training. Each grows with the survey."""
    return Effort(
        width=256 if training.spots > _LARGE_SURVEY else BRIEF_WIDTH,
        steps=int(np.clip(_STEPS_PER_SPOT * training.spots, 300, 4000)),
        batch=int(np.clip(len(training.spot) // 8, 32, 128)),
    )
