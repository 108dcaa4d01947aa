"""Finds surveyed places whose coordinates may be mistyped. One such label can set the radius for the whole site.

Such places are reported, but never dropped. Dropping a label because it fits badly would make the circles too small.
"""

from dataclasses import dataclass

import numpy as np

from surefix._base import Floats, Ints

_FEWEST_PLACES = 10  # fewer do not show what is usual
_MOST_PLACES = 3000  # each place is compared with at most this many others; a longer walk is thinned
_ROWS_AT_ONCE = 256  # bounds the memory for distances

# A place is isolated if its second nearest neighbour is farther than all three limits below. The second is used so that
# two places with the same typing error do not hide each other.
_LEAST_GAP = 4.0  # metres
_USUAL_GAPS = 3.0
_SHARE_OF_SITE = 0.5  # of the diagonal

# A place is also doubted if the places with similar signals are far away, and its neighbours' signals are unlike its
# own. These limits pass every surveyed spot of six public sites, and catch nine in ten errors of 20 m inside a
# simulated office.
_LEAST_MISS = 7.0  # metres beyond its neighbours
_USUAL_MISSES = 3.0
_USUAL_CONTRASTS = 1.5
_PLACES_PER_NEIGHBOUR = 25
_MOST_NEIGHBOURS = 8
_FEWEST_HEARD = 3
_DENSE = 0.7  # if more than this share of receivers is heard, a missing signal is probably a lost packet


@dataclass(frozen=True)
class Stray:
    """Names a place whose coordinates may be mistyped."""

    place: int
    metres: float
    # The place with the most similar signals, which is `metres` away. If None, `metres` is to the nearest place.
    sounds_like: int | None


def find_strays(ground: Floats, loudness: Floats) -> list[Stray]:
    """Return the doubtful places, worst first, from (places, 2) metres and (places, receivers) dB above silence."""
    if len(ground) < _FEWEST_PLACES:
        return []
    hears_enough = np.count_nonzero(loudness, axis=1) >= _FEWEST_HEARD
    if np.mean(loudness > 0) > _DENSE:
        loudness = np.where(loudness > 0, loudness, np.median(loudness, axis=0))
    others = np.arange(0, len(ground), len(ground) // _MOST_PLACES + 1)
    batches = np.array_split(np.arange(len(ground)), len(ground) // _ROWS_AT_ONCE + 1)
    parts = [_compared(places, others, ground, loudness) for places in batches]
    gap, metres_to_alike, contrast, most_alike = (np.concatenate(column) for column in zip(*parts, strict=True))

    # The site's size is estimated from the middle 80% of the places, so that mistyped ones do not stretch it.
    low, high = np.quantile(ground, [0.1, 0.9], axis=0)
    diagonal = float(np.linalg.norm(high - low)) / 0.8
    lies_apart = gap > max(_LEAST_GAP, _USUAL_GAPS * _usual(gap), _SHARE_OF_SITE * diagonal)
    are_alike_far = (metres_to_alike > _USUAL_MISSES * _usual(metres_to_alike)) & (metres_to_alike > gap + _LEAST_MISS)
    sounds_wrong = hears_enough & are_alike_far & (contrast > _USUAL_CONTRASTS * _usual(contrast))

    strays = []
    for place in np.flatnonzero(lies_apart | sounds_wrong).tolist():
        metres = np.linalg.norm(ground - ground[place], axis=1)
        if sounds_wrong[place]:
            strays.append(Stray(place, float(metres[most_alike[place]]), sounds_like=int(most_alike[place])))
        else:
            strays.append(Stray(place, float(np.delete(metres, place).min()), sounds_like=None))
    return sorted(strays, key=lambda stray: -stray.metres)


def _usual(values: Floats) -> float:
    """Return the upper quartile of the places' values, as the measure of what is usual."""
    return float(np.quantile(values, 0.75))


def _compared(places: Ints, others: Ints, ground: Floats, loudness: Floats) -> tuple[Floats, Floats, Floats, Ints]:
    """Compare each of `places` with the `others`, by position and by signals.

    Returns four arrays with a value for each place: the metres to its second nearest neighbour; the metres to the
    nearest of the places with the most similar signals; how much its neighbours' signals differ from its own; and the
    index of the place with the most similar signals.
    """
    is_itself = places[:, None] == others
    x, y = ground.T
    metres = np.where(is_itself, np.inf, np.hypot(x[places, None] - x[others], y[places, None] - y[others]))
    gap = np.partition(metres, 1, axis=1)[:, 1]

    # Two places count as similar if their levels match, or if only the pattern across receivers does. The second allows
    # for devices of different gain.
    products = loudness[places] @ loudness[others].T
    own_lengths = np.maximum(np.linalg.norm(loudness[places], axis=1, keepdims=True), 1e-6)
    lengths = np.maximum(np.linalg.norm(loudness[others], axis=1), 1e-6)
    by_level = np.where(is_itself, np.inf, own_lengths**2 + lengths**2 - 2 * products)
    cosines = np.minimum(products / (own_lengths * lengths), 1)
    by_shape = np.where(is_itself, np.inf, np.sqrt(1 - cosines))

    count = min(_MOST_NEIGHBOURS, len(others) // _PLACES_PER_NEIGHBOUR + 1)
    alike = np.hstack([_least(by_level, count), _least(by_shape, count)])
    metres_to_alike = np.take_along_axis(metres, alike, axis=1).min(axis=1)
    contrast = np.median(np.take_along_axis(by_shape, _least(metres, count + 2), axis=1), axis=1)
    return gap, metres_to_alike, contrast, others[by_level.argmin(axis=1)]


def _least(values: Floats, count: int) -> Ints:
    """Return the columns of each row's least values. The shape is (rows, count)."""
    return np.argpartition(values, count, axis=1)[:, :count]
