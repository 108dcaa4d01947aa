"""Draws the rings at which the user stops. Those stops certify still devices.

Ring number n is at a place drawn evenly over the site, from the journal's seed and n alone. A round is the first
rings of that sequence. They may be visited in any order, so the page leads to the nearest. A part of such a tour is
not a random sample, which is why only a finished round is used to certify.
"""

import math
from collections.abc import Collection, Sequence
from itertools import count, islice

import numpy as np

from surefix_calibrator._setup.area import Area
from surefix_calibrator._setup.journal import Goal, Journal

_STREAM = 23  # keeps these draws apart from those of the walk's route


def ring(areas: Sequence[Area], seed: int, number: int) -> Goal:
    """Return the ring of this number. Every place on every floor is as likely as any other."""
    rng = np.random.default_rng([seed, _STREAM, number])
    running_total = np.cumsum([area.square_metres for area in areas])
    area = areas[int(np.searchsorted(running_total, rng.random() * running_total[-1]))]
    return Goal("stop", area.floor, area.random_place(rng), ring=number)


def rings_to_visit(areas: Sequence[Area], journal: Journal, visited: Collection[int], wanted: int) -> list[Goal]:
    """Return the next `wanted` rings that were neither visited nor skipped, the nearest to the last tap first."""
    if not areas:
        return []
    passed = {*visited, *journal.skipped_rings}
    numbers = (number for number in count(journal.first_ring) if number not in passed)
    rings = [ring(areas, journal.seed, number) for number in islice(numbers, max(wanted, 0))]
    # Before the first tap, distances are measured from the floor's corner, because a tour that starts in a corner is
    # shorter than one that starts in the middle.
    last = journal.marks[-1] if journal.marks else None
    floor, here = (last.floor, last.at) if last else (journal.floors[0].number, journal.floors[0].corner)
    return sorted(rings, key=lambda goal: (abs(goal.floor - floor), math.dist(goal.at, here)))
