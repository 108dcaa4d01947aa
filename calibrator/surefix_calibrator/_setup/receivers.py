"""Notices receivers that joined after the measuring began.

A model and its certificate are about one set of receivers in fixed places. So a receiver that came late is left out
of every table until the user chooses to measure again with it.
"""

import math
from collections.abc import Sequence

from surefix_calibrator._setup.pieces import Piece

_NEAR_METRES = 3.0  # a receiver that hears the tag at one place should hear it this near to there
_FEWEST_MISSED = 3  # pieces, since one or two may lose every packet
_STEADY_SHARE = 0.8  # of the pieces since it was first heard; a receiver at the edge of its range has less


def late_receivers(heard: Sequence[tuple[Piece, set[str]]]) -> set[str]:
    """Return the receivers that hear the tag steadily now, at places where they did not before.

    `heard` is in time order, and gives each piece with the receivers that heard it.
    """
    heard = [(piece, names) for piece, names in heard if names]
    late = set()
    for name in set().union(*(names for _, names in heard)):
        first_heard = next(index for index, (_, names) in enumerate(heard) if name in names)
        heard_pieces = [piece for piece, names in heard[first_heard:] if name in names]
        # Count the earlier pieces that it missed, though they lie near one that it heard later.
        missed = sum(any(_is_near(piece, other) for other in heard_pieces) for piece, _ in heard[:first_heard])
        if missed >= _FEWEST_MISSED and len(heard_pieces) >= _STEADY_SHARE * (len(heard) - first_heard):
            late.add(name)
    return late


def _is_near(piece: Piece, other: Piece) -> bool:
    return piece.mark.floor == other.mark.floor and math.dist(piece.mark.at, other.mark.at) <= _NEAR_METRES
