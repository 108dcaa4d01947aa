"""What a bundle's graph computes: a blend of position models, and the scale of each scan's circle."""

from dataclasses import dataclass

from surefix_calibrator._models.contract import Estimate, Model, Signals, Tensor
from surefix_calibrator._models.pathloss import PathLoss
from surefix_calibrator._models.radius import DifficultyFeatures, Scale


@dataclass(frozen=True)
class Positioner:
    """Blends position models, and gives each scan the scale of its circle."""

    members: list[tuple[float, Model]]  # each model after its share; the shares sum to 1
    difficulty: DifficultyFeatures | None = None  # this and the scale are None when the radius is fixed
    scale: Scale | None = None

    def predict(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        """Return the estimate, and the (scans, 1) scale of its circle unless the radius is fixed."""
        estimate, features = self.with_difficulty(signals)
        if self.scale is None:
            return estimate, None
        return estimate, self.scale.of(features, signals.ops)

    def with_difficulty(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        """Return the estimate, and the features that the scale is computed from."""
        if self.difficulty is None:
            return _blend([(share, model.predict(signals)) for share, model in self.members]), None
        knn = self.difficulty.knn
        match = knn.match(signals)
        neighbours = knn.estimate(match)
        # The nearest-neighbour model is often in the blend too. Its estimate is then reused, not computed again.
        estimates = [(share, neighbours if model is knn else model.predict(signals)) for share, model in self.members]
        estimate = _blend(estimates)
        return estimate, self.difficulty.of(signals, match, neighbours.position, estimate.position)


@dataclass(frozen=True)
class SpreadPositioner(Positioner):
    """Uses the path-loss model alone, with its posterior's spread as the scale. That needs no training spots."""

    usual_spread: float = 1.0  # metres

    def predict(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        """Return the estimate, and the (scans, 1) scale of its circle."""
        ((_, model),) = self.members
        assert isinstance(model, PathLoss)
        estimate, spread = model.predict_with_spread(signals)
        return estimate, spread * (1 / self.usual_spread)


def _blend(estimates: list[tuple[float, Estimate]]) -> Estimate:
    """Return the weighted mean of the (share, estimate) pairs. The shares sum to 1."""
    position = sum(estimate.position * share for share, estimate in estimates)
    floors = sum(estimate.floors * share for share, estimate in estimates)
    return Estimate(position, floors)
