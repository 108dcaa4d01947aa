"""Compares one visit's signal levels with the radio map, and computes the evidence for a fault in each receiver.

Nobody knows where a live scan was taken. So the evidence for a fault is a likelihood ratio with the place summed out:
the likelihood of the levels over all cells if the receiver is faulty, divided by that if it is healthy. It is the same
likelihood from which the belief is formed, so a faint device or a body in the way is no evidence.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._drift.misfit import squared_misfit
from surefix._radio import RadioMap, cell_weights, log_likelihood

# What a receiver may add to its readings: a mean in dB, and a variance from place to place in dB². The first row is
# health. The others are a receiver that reads low, one that reads high, and one that was moved.
HYPOTHESES = np.array([[0, 0], [-11, 9], [11, 9], [0, 144]], np.float32)
_FEW_RECEIVERS = 10  # swaps are tested only up to this many; among more, each of the two is soon found alone
# Readings times cells. The more readings there are, the less one of them moves the belief, so fewer cells will do.
_MOST_TERMS = 1500

# An account of what is wrong is two (..., receivers) arrays: the levels with the fault undone, and their noise.
_Accounts = tuple[Floats, Floats]


class Point(NamedTuple):
    """Where a device seems to be, in ground metres."""

    x: float
    y: float
    floor: int


@dataclass(frozen=True, slots=True)
class Examination:
    """Holds what one visit's signal levels say of the device's place and of each receiver."""

    point: Point
    gain: float  # dB by which the device is louder than the survey's
    is_unexplained: bool | None  # whether the levels are far from every cell's; None if too few were heard to tell
    rates: Floats  # (receivers,) the chance that each hears a scan there
    margins: Floats  # (receivers,) how far each should read above the faintest level, in errors of the map
    columns: Ints  # the receivers that heard the device
    excess: Floats  # (columns,) dB above what the other receivers lead one to expect
    # (columns, faults) log-likelihood ratios against health. The faults are those in `HYPOTHESES` and then, on a site
    # with few receivers, having changed places with each of them.
    evidence: Floats


def examine(radio_map: RadioMap, levels: Floats, noise_variance: float, believed: Bools) -> Examination:
    """Return the likely place of a visit's (receivers,) dBm, the device's gain, and the evidence on each receiver.

    At least two of the receivers that heard the visit must be `believed`. The readings of the others get the large
    variance of a moved receiver, so they hardly affect the place.
    """
    # Find the likeliest cells, and cut the map down to them and to the receivers that heard the visit.
    noise = np.where(believed, 0, HYPOTHESES[-1, 1]) + np.float32(noise_variance)
    [log_likelihoods] = log_likelihood(radio_map, levels[None], noise, believed | ~np.isnan(levels)).by_cell
    [columns] = np.nonzero(~np.isnan(levels))
    cells = np.argsort(-log_likelihoods)[: _MOST_TERMS // len(columns) + 1]
    [weights] = cell_weights(log_likelihoods[None, cells])
    nearby = _part(radio_map, columns, cells)

    levels = levels[columns]
    believed = believed[columns]
    # Weigh each fault of each receiver against the present verdicts. A small site also tries every swap of two.
    standing = (levels, noise[columns])
    log_ratios, posteriors = _sum_over_cells(nearby, weights, standing, _own_accounts(*standing, noise_variance))
    if len(radio_map.level) <= _FEW_RECEIVERS:
        swaps = np.repeat(log_ratios[:, :1], len(radio_map.level), axis=1)
        swaps[:, columns], _ = _sum_over_cells(nearby, weights, standing, _swap_accounts(*standing, noise_variance))
        log_ratios = np.hstack([log_ratios, swaps])

    # Estimate the device's gain from all believed receivers, and then with each receiver left out in turn.
    errors = levels[:, None] - nearby.level
    rates = radio_map.rate.take(cells, axis=1) @ weights
    # A receiver that seldom hears a place does so only when the signal is unusually loud. Its reading would overstate
    # the device's gain, so it gets little weight.
    gain = float(np.average(errors @ weights, weights=believed * rates[columns] ** 2))
    others = (believed & ~np.eye(len(columns), dtype=np.bool_)).astype(np.float32)
    gain_by_others = others @ errors / others.sum(axis=1, keepdims=True)
    [misfit] = squared_misfit(nearby, np.where(believed, levels, np.float32("nan"))[None])
    # The limit is three times the usual squared error, plus the 25 dB² that a body in the way can add.
    misfit_limit = 3 * (radio_map.place_error**2 + noise_variance) + 25
    x, y = (weights @ nearby.cells).tolist()
    return Examination(
        point=Point(x, y, int(nearby.floor[0])),
        gain=gain,
        is_unexplained=None if np.isnan(misfit) else bool(misfit > misfit_limit),
        rates=rates,
        margins=(radio_map.level.take(cells, axis=1) @ weights + gain - radio_map.faintest) / radio_map.place_error,
        columns=columns,
        # The place is taken from the last hypothesis, that the receiver was moved. Under it, the receiver's own
        # reading hardly affects the place at which that reading is judged.
        excess=((errors - gain_by_others) * posteriors[:, -1]).sum(axis=1),
        evidence=log_ratios[:, 1:] - log_ratios[:, :1],
    )


def _own_accounts(levels: Floats, noise: Floats, healthy_noise: float) -> _Accounts:
    """Return the levels and noise under every hypothesis about every single receiver.

    Both arrays are (receivers, hypotheses, receivers). Entry [i, h] is the scan with the fault `HYPOTHESES[h]` undone
    at receiver i.
    """
    is_judged = np.eye(len(levels), dtype=np.bool_)[:, None]
    shift, variance = HYPOTHESES.T[:, :, None]
    return np.where(is_judged, levels - shift, levels), np.where(is_judged, healthy_noise + variance, noise)


def _swap_accounts(levels: Floats, noise: Floats, healthy_noise: float) -> _Accounts:
    """Return the levels and noise under the hypothesis that two healthy receivers have changed places.

    Both arrays are (receivers, receivers, receivers). Entry [i, j] is the scan with the readings of i and j exchanged.
    """
    is_second = np.eye(len(levels), dtype=np.bool_)
    is_first = is_second[:, None]
    exchanged = np.where(is_first, levels[:, None], np.where(is_second, levels[:, None, None], levels))
    return exchanged, np.where(is_first | is_second, np.float32(healthy_noise), noise)


def _sum_over_cells(nearby: RadioMap, weights: Floats, standing: _Accounts, rivals: _Accounts) -> tuple[Floats, Floats]:
    """Return the log-likelihood ratio of each rival hypothesis to the current one, and its posterior over the cells.

    `standing` holds the levels and noise under the current hypothesis, and `weights` is the posterior under it.
    `rivals` holds the levels and noise under each rival. The likelihoods are summed over the cells of `nearby`.
    """
    count = len(nearby.level)
    levels, noise = (np.vstack([one, many.reshape(-1, count)]) for one, many in zip(standing, rivals, strict=True))
    log_likelihoods = log_likelihood(nearby, levels, noise, np.ones(count, np.bool_)).by_cell
    joint = log_likelihoods[1:] - log_likelihoods[0] + np.log(weights)
    posteriors = cell_weights(joint)
    log_sums = joint.max(axis=1) - np.log(posteriors.max(axis=1))
    shape = rivals[0].shape[:-1]
    return log_sums.reshape(shape), posteriors.reshape(*shape, -1)


def _part(radio_map: RadioMap, columns: Ints, cells: Ints) -> RadioMap:
    """Return the map of these receivers at these cells. Its hearing rates are flat, since no fault changes them."""
    level = radio_map.level[columns].take(cells, axis=1)
    variance = radio_map.variance[columns].take(cells, axis=1)
    rate = np.ones_like(level)
    return replace(
        radio_map, cells=radio_map.cells[cells], floor=radio_map.floor[cells], level=level, variance=variance, rate=rate
    )
