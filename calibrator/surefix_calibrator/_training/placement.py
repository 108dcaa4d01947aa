"""Checks the site file's receiver positions against what was heard, and names those that cannot be right.

A receiver should grow louder as a device nears it. For each position that it might have, a path-loss curve is fitted
to its levels, and a likelihood ratio compares the best position with the stated one. The result only warns: it
changes no model, so it may read the held-out spots too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from surefix._base import Floats
from surefix._geometry import Frame

_EXPONENTS = (1.6, 3.5)  # the range of path-loss exponents indoors
_USUAL_EXPONENT = 2.2
_HEIGHT = 1.2  # metres between a receiver and a device right beside it
_READING_VARIANCE = 36.0  # dB² of one reading about the curve
_CANDIDATES = 900  # positions that are tried
_TOLERANCE = 1.0  # metres by which a tap on a plan may be off
_WORTH_TELLING = 3.0  # metres; walls alone can shift the best position by nearly as much
FEWEST_PLACES = 8
_INDEPENDENT_PLACES = 25  # more than so many share their walls and their fading
_EVIDENCE = 6.0  # the log-likelihood ratio from which a receiver is named
_FAR_AWAY = 1e6  # metres
_SQUARE = 1.5  # metres; unlabelled scans that are placed in one such square count as one place
_MOST_SCANS = 600

# The ways to get a whole plan wrong, as maps of offsets from the middle of the site.
_FLIPS: dict[str, Callable[[Floats], Floats]] = {
    "mirrored left to right (x runs the other way)": lambda offsets: offsets * (-1, 1),
    "mirrored top to bottom (y runs the other way)": lambda offsets: offsets * (1, -1),
    "turned by half a turn": lambda offsets: -offsets,
    "mirrored along the diagonal (x and y are swapped)": lambda offsets: offsets[:, ::-1],
}


@dataclass(frozen=True)
class FloorReceivers:
    """Holds the receivers of one floor, as the site file places them."""

    names: Sequence[str]
    ground: Floats  # (receivers, 2) metres
    area: Floats  # (points, 2) metres: the corners of the floor's rooms
    frame: Frame


def check_against_spots(receivers: FloorReceivers, spots: Floats, levels: Floats) -> list[str]:
    """Return a warning if the plan seems mirrored, or else one for each receiver that seems misplaced.

    `spots` holds (spots, 2) metres, and `levels` the (spots, receivers) mean dBm there.
    """
    if mirrored := _mirrored(receivers, spots, levels):
        return [mirrored]
    findings = [_best_position(receivers, column, spots, levels[:, column]) for column in range(len(receivers.names))]
    return [
        _misplaced(receivers, column, position, "labelled spots")
        for column, (evidence, position) in enumerate(findings)
        if evidence >= _EVIDENCE
    ]


def check_against_scans(receivers: FloorReceivers, rssi: Floats) -> list[str]:
    """Return a warning for the receiver, if any, that unlabelled (scans, receivers) dBm show to be misplaced.

    Each receiver is checked against scan positions that are estimated from the other receivers. One misplaced receiver
    distorts the checks of the rest, so only the worst is named. A plan that is mirrored as a whole fits the scans just
    as well as the true one, and is not noticed.
    """
    rssi = rssi[:: len(rssi) // _MOST_SCANS + 1]
    findings = []
    for column in range(len(receivers.names)):
        others = np.delete(rssi, column, axis=1)
        # A scan is usable if this receiver heard it, and at least four others did.
        usable = (np.isfinite(others).sum(axis=1) >= 4) & np.isfinite(rssi[:, column])
        if usable.sum() < FEWEST_PLACES:
            continue
        positions = _locate(others[usable], np.delete(receivers.ground, column, axis=0), _candidates(receivers.area))
        # Average this receiver's levels in each square of a grid, and treat the squares as spots.
        squares, square = np.unique(positions // _SQUARE, axis=0, return_inverse=True)
        levels = np.bincount(square, rssi[usable, column]) / np.bincount(square)
        findings.append((*_best_position(receivers, column, (squares + 0.5) * _SQUARE, levels), column))
    evidence, position, column = max(findings, key=lambda finding: finding[0], default=(0.0, np.zeros(2), 0))
    # The scans' positions are only estimates here, so a warning needs more evidence than with labelled spots.
    return [_misplaced(receivers, column, position, "unlabelled scans")] if evidence >= 1.5 * _EVIDENCE else []


def _mirrored(receivers: FloorReceivers, spots: Floats, levels: Floats) -> str | None:
    """Return a warning if most receivers fit the spots far better when the whole plan is flipped."""
    middle = (receivers.area.min(axis=0) + receivers.area.max(axis=0)) / 2

    def fits(ground: Floats) -> Floats:
        return np.array([_log_likelihoods(at[None], spots, levels[:, column])[0] for column, at in enumerate(ground)])

    as_stated = fits(receivers.ground)
    gains = {name: fits(middle + flip(receivers.ground - middle)) - as_stated for name, flip in _FLIPS.items()}
    best = max(gains, key=lambda name: gains[name].sum())
    if gains[best].sum() < 2 * _EVIDENCE or (gains[best] > 0).mean() <= 0.5:
        return None
    return (
        f"Check the plan: it seems {best}. The receivers fit the labelled spots far better that way. "
        "Give the site file's receivers and rooms with the same axes as the labels."
    )


def _best_position(receivers: FloorReceivers, column: int, places: Floats, levels: Floats) -> tuple[float, Floats]:
    """Return the log-likelihood ratio of a receiver's best position over its stated one, and that position."""
    stated = receivers.ground[column]
    around_stated = stated + _TOLERANCE * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    candidates = _candidates(np.concatenate([receivers.area, places]))
    fits = _log_likelihoods(candidates, places, levels)
    best = candidates[fits.argmax()]
    if np.linalg.norm(best - stated) < _WORTH_TELLING:
        return 0.0, stated
    as_stated = _log_likelihoods(around_stated, places, levels).max()
    evidence = float(fits.max() - as_stated)
    # A receiver on a wall hears best towards the room, so it can seem to be metres further into the room. The evidence
    # is therefore halved if the stated position fits better than a flat curve does. A receiver that is very far away
    # gives that flat curve.
    as_flat = _log_likelihoods(stated[None] + _FAR_AWAY, places, levels)[0]
    return (evidence / 2 if as_stated > as_flat else evidence), best


def _log_likelihoods(candidates: Floats, places: Floats, levels: Floats) -> Floats:
    """Return how well a receiver at each of (candidates, 2) explains its (places,) dBm, which are NaN if unheard.

    The curve's offset and exponent, and the noise about it, are set to their best values for each candidate.
    """
    is_heard = np.isfinite(levels)
    if is_heard.sum() < FEWEST_PLACES:
        return np.zeros(len(candidates))
    measured = levels[is_heard] - levels[is_heard].mean()
    curves = _path_loss(candidates, places[is_heard])
    curves -= curves.mean(axis=1, keepdims=True)
    exponents = np.clip(curves @ measured / ((curves**2).sum(axis=1) + 1e-9), *_EXPONENTS)
    variances = ((measured - exponents[:, None] * curves) ** 2).mean(axis=1) + 1.0
    return np.asarray(-min(is_heard.sum(), _INDEPENDENT_PLACES) / 2 * np.log(variances))


def _locate(rssi: Floats, receivers: Floats, candidates: Floats) -> Floats:
    """Return a rough (scans, 2) position for each scan, from path-loss curves alone and whatever the device's gain."""
    curves = _USUAL_EXPONENT * _path_loss(receivers, candidates)
    is_heard = np.isfinite(rssi)
    levels = np.nan_to_num(rssi)
    # Σ (level - curve)² over the receivers heard, less what a common gain explains. Σ level² is the same everywhere.
    excess = levels.sum(axis=1, keepdims=True) - is_heard @ curves
    squares = is_heard @ curves**2 - 2 * levels @ curves - excess**2 / is_heard.sum(axis=1, keepdims=True)
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * _READING_VARIANCE))
    return np.asarray(weights @ candidates / weights.sum(axis=1, keepdims=True))


def _path_loss(receivers: Floats, places: Floats) -> Floats:
    """Return the (receivers, places) dB of a path-loss curve whose exponent is 1."""
    squared_metres = ((receivers[:, None] - places) ** 2).sum(axis=2) + _HEIGHT**2
    # This is -10 log10(distance), written for the squared distance.
    return np.asarray(-5 * np.log10(squared_metres))


def _candidates(points: Floats) -> Floats:
    """Return a grid over the box that holds the (points, 2)."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    step = max(np.sqrt(np.prod(high - low) / _CANDIDATES), (high - low).max() / _CANDIDATES, 0.5)
    axes = [np.arange(start, stop + step, step) for start, stop in zip(low, high, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _misplaced(receivers: FloorReceivers, column: int, position: Floats, evidence: str) -> str:
    """Return the warning that a receiver seems to be at `position`. `evidence` names the data that say so."""
    stated = receivers.ground[column]
    digits = 6 if receivers.frame.crs == "wgs84" else 1
    (stated_x, stated_y), (x, y) = receivers.frame.from_ground(np.array([stated, position]))
    return (
        f"Check the plan: receiver {receivers.names[column]!r} seems wrongly placed. The site file has it at "
        f"{stated_x:.{digits}f}, {stated_y:.{digits}f}, but the {evidence} put it about "
        f"{np.linalg.norm(position - stated):.0f} m from there, near {x:.{digits}f}, {y:.{digits}f}."
    )
