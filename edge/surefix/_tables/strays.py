"""Finds surveyed places whose coordinates may be mistyped. One such label can set the radius for the whole site.

They are only ever named. Dropping a label because it fits badly would make the circles too small.
"""

from dataclasses import dataclass

import numpy as np

from surefix._base import Floats, Ints

_FEWEST_PLACES = 10  # fewer do not show what is usual
_MOST_PLACES = 3000  # that each place is compared with; a walk has more, and is thinned
_ROWS_AT_ONCE = 256  # bounds the memory for distances
_USUAL = 0.9  # the quantile of all places that one is held against

# A place lies apart if its second neighbour is this far, so that two like slips do not vouch for each other.
_LEAST_GAP = 4.0  # metres
_USUAL_GAPS = 3.0
_SHARE_OF_SITE = 0.5  # of the diagonal

# A place sounds wrong if all those that sound most like it are this far.
# Sound labels of six public sites reach 8 m, and on a campus, six times what is usual.
_ALIKE = 8
_LEAST_MISS = 8.0  # metres
_USUAL_MISSES = 4.0
_USUAL_MISSES_ON_A_CAMPUS = 8.0  # for a miss that is less than a quarter of the diagonal
_FEWEST_HEARD = 3


@dataclass(frozen=True)
class Stray:
    place: int
    metres: float
    sounds_like: int | None  # another place, so far away; None if those are the metres to the nearest one


def find_strays(ground: Floats, loudness: Floats) -> list[Stray]:
    """The worst first, from (places, 2) metres and (places, receivers) mean dB above silence."""
    if len(ground) < _FEWEST_PLACES:
        return []
    others = np.arange(0, len(ground), len(ground) // _MOST_PLACES + 1)
    parts = [
        _neighbours(np.arange(start, min(start + _ROWS_AT_ONCE, len(ground))), others, ground, loudness)
        for start in range(0, len(ground), _ROWS_AT_ONCE)
    ]
    gap, miss, likest = (np.concatenate(column) for column in zip(*parts, strict=True))

    low, high = np.quantile(ground, [1 - _USUAL, _USUAL], axis=0)
    diagonal = float(np.linalg.norm(high - low)) / (2 * _USUAL - 1)
    lies_apart = gap > max(_LEAST_GAP, _USUAL_GAPS * np.quantile(gap, _USUAL), _SHARE_OF_SITE * diagonal)
    usual_miss = float(np.quantile(miss, _USUAL))
    on_a_campus = min(_USUAL_MISSES_ON_A_CAMPUS * usual_miss, diagonal / 4)
    sounds_wrong = miss > max(_LEAST_MISS, _USUAL_MISSES * usual_miss, on_a_campus)
    sounds_wrong &= np.count_nonzero(loudness, axis=1) >= _FEWEST_HEARD

    strays = []
    for place in np.flatnonzero(lies_apart | sounds_wrong).tolist():
        if sounds_wrong[place]:
            metres = float(np.linalg.norm(ground[place] - ground[likest[place]]))
            strays.append(Stray(place, metres, int(likest[place])))
        else:
            nearest = np.partition(np.linalg.norm(ground - ground[place], axis=1), 1)[1]
            strays.append(Stray(place, float(nearest), None))
    return sorted(strays, key=lambda stray: -stray.metres)


def _neighbours(places: Ints, others: Ints, ground: Floats, loudness: Floats) -> tuple[Floats, Floats, Ints]:
    """For each of `places`: metres to its second neighbour, metres to the nearest that sounds alike, and the likest."""
    is_itself = places[:, None] == others
    x, y = ground.T
    metres = np.hypot(x[places, None] - x[others], y[places, None] - y[others])
    metres[is_itself] = np.inf
    gap = np.partition(metres, 1, axis=1)[:, 1]

    # Places may be alike in level, or only in shape, as they are to devices of different gain. Either will do.
    # Each measure leaves out what is the same along a row.
    products = loudness[places] @ loudness[others].T
    lengths = np.maximum(np.linalg.norm(loudness[others], axis=1), 1e-6)
    by_level = np.where(is_itself, np.inf, lengths**2 - 2 * products)
    by_shape = np.where(is_itself, np.inf, -products / lengths)
    count = min(_ALIKE, len(others) // _ALIKE + 1)
    alike = np.hstack([np.argpartition(unlike, count, axis=1)[:, :count] for unlike in (by_level, by_shape)])
    miss = np.take_along_axis(metres, alike, axis=1).min(axis=1)
    return gap, miss, others[by_level.argmin(axis=1)]
