"""Groups labelled scans into spots, the unit of every split and of the sample size.

Scans taken at one place are near copies, so they must never fall on both sides of a split. Merging
too much only costs samples; merging too little breaks the guarantee. No signal strength is looked at.

Where the device stood still, a spot is one place. A walk is cut into patches, and each patch is a spot. The patches
are made larger for a walk that was brief, or that missed much of the site.
"""

import numpy as np

from surefix._base import Array, Bools, Floats, Ints
from surefix._geometry.patches import SAME_PLACE, Wandering, gather, patch_radius, wandering_patch_radius
from surefix._geometry.shuffled import are_crowded
from surefix._geometry.walks import Route
from surefix._signals import Labels

# How densely a spot's surroundings were surveyed shows in the distance to this neighbour.
_CROWD = 6
_FEWEST_TO_JUDGE_CROWDS = 100  # spots; fewer do not show what density is typical
_ROWS_AT_ONCE = 256  # bounds the memory for distances


def find_spots(labels: Labels, ground: Floats, source: Ints) -> Ints:
    """Return a spot number from 0 for each scan.

    `ground` is (scans, 2) in metres, and `source` is (scans,), a number for the file that each came from.
    """
    floor = np.nan_to_num(labels.floor)
    scan_places = np.column_stack([floor, ground])
    places, place_of = np.unique(scan_places, axis=0, return_inverse=True)

    reach = _reaches(labels, ground, source, places, place_of)
    # Group nearby places, then merge the groups that share a name, then thin out crowded areas.
    spot = gather(places, reach)[place_of]
    spot = _join_named(spot, labels.spot, source, floor)
    return _thin_crowds(spot, scan_places)


def may_be_shuffled_walk(labels: Labels, ground: Floats) -> bool:
    """Return whether a file may be a shuffled walk that was not recognised as one.

    Its scans then count as still spots, although they lie as densely as a walk's do.
    """
    if (labels.spot != "").any() or np.isfinite(labels.time).all():
        return False
    places, scans_at = np.unique(ground, axis=0, return_counts=True)
    if np.median(scans_at) > 2 or not are_crowded(places):
        return False
    route = Route.of(labels, ground)
    return route.may_be_shuffled() and not route.wanders()


def _reaches(labels: Labels, ground: Floats, source: Ints, places: Floats, place_of: Ints) -> Floats:
    """Return, for each place, the distance in metres within which it joins another place's spot.

    A place where the device stood still gets `SAME_PLACE`. A place on a walk gets the radius of that walk's patches.
    The patches are larger for a walk that wanders freely than for one that sweeps the site in lanes.

    `places` holds the distinct (floor, x, y) rows, and `place_of` gives each scan's row in it.
    """
    reach = np.full(len(places), SAME_PLACE)
    routes = []
    wandering = []
    for file in np.unique(source):
        # A row that names its spot is never part of a walk.
        rows = np.flatnonzero((source == file) & (labels.spot == ""))
        if len(rows) == 0:
            continue
        route = Route.of(labels.take(rows), ground[rows])
        if route.wanders():
            routes.append(route)
            wandering.append(Wandering.of(route, place_of[rows]))
        elif route.is_close_knit():
            walked = np.unique(place_of[rows])
            reach[walked] = patch_radius(places[walked])
    if not wandering:
        return reach

    walked = np.unique(np.concatenate([walk.places for walk in wandering]))
    # With a file for each lane, the lanes show only when the files are put together.
    if len(routes) > 1 and Route.joined(routes).follows_lanes():
        reach[walked] = patch_radius(places[walked])
    else:
        reach[walked] = wandering_patch_radius(places, walked, wandering)
    return reach


def spot_weights(spot: Ints) -> Floats:
    """Return (scans,) weights that sum to 1, with every spot counting the same."""
    scans_at = np.bincount(spot)
    return np.asarray(1 / (scans_at[spot] * np.count_nonzero(scans_at)))


def spot_means(values: Array, spot: Ints) -> Floats:
    """Average (scans, ...) values within each spot, and return a row for each spot that occurs, in rising order."""
    order = np.argsort(spot, kind="stable")
    _, starts, counts = np.unique(spot[order], return_index=True, return_counts=True)
    exact_type = np.int32 if values.dtype == np.bool_ else np.float64  # NumPy copies all values to this type
    totals = np.add.reduceat(values[order], starts, axis=0, dtype=exact_type)
    other_axes = tuple(range(1, values.ndim))
    return np.asarray(totals / np.expand_dims(counts, other_axes))


# The type is quoted so that a gateway loads numpy.random only when it recalibrates.
def at_most_per_spot(spot: Ints, most: int, rng: "np.random.Generator") -> Ints:
    """Return row numbers, in rising order, with at most `most` drawn at random from each spot."""
    shuffled_within_spots = np.lexsort((rng.random(len(spot)), spot))
    sorted_spot = spot[shuffled_within_spots]
    rank_in_spot = np.arange(len(spot)) - np.searchsorted(sorted_spot, sorted_spot)
    return np.sort(shuffled_within_spots[rank_in_spot < most])


def _join_named(spot: Ints, names: Array, source: Ints, floor: Floats) -> Ints:
    """Merge the spots that share a name within one file and floor, by union-find."""
    parent = list(range(int(spot.max()) + 1))

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    first_with_name: dict[tuple[str, int, float], int] = {}
    distinct_rows = dict.fromkeys(zip(names, source, floor, spot.tolist(), strict=True))
    for name, file, floor_number, number in distinct_rows:
        if name:
            first = first_with_name.setdefault((name, file, floor_number), number)
            parent[root(number)] = root(first)

    roots = [root(node) for node in range(len(parent))]
    _, renumbered = np.unique(roots, return_inverse=True)
    return renumbered[spot]


def _thin_crowds(spot: Ints, scan_places: Floats) -> Ints:
    """Merge the spots of areas that were surveyed four times as densely as is typical.

    Left alone, such an area would supply most calibration spots and set the radius for all the others.
    """
    _, first_scans = np.unique(spot, return_index=True)
    centres = scan_places[first_scans]
    crowded, spacing = _crowded(centres)
    merged = gather(centres, np.where(crowded, spacing, 0.0))
    return merged[spot]


def _crowded(centres: Floats) -> tuple[Bools, float]:
    """Return which spots are in a densely surveyed area, and the merging distance that evens them out."""
    spans = _neighbourhood_spans(centres)
    sorted_spans = np.sort(spans[np.isfinite(spans)])
    if len(sorted_spans) < _FEWEST_TO_JUDGE_CROWDS:
        return np.zeros(len(centres), dtype=np.bool_), 0.0
    # Each spot is weighted by the area around it, because otherwise the many spots of a dense area would set the
    # typical density. The cap keeps a few remote spots from taking all the weight.
    areas = np.minimum(sorted_spans, np.quantile(sorted_spans, 0.95)) ** 2
    area_so_far = np.cumsum(areas)
    # The typical span is the one reached after the densest third of the area.
    typical_span = float(sorted_spans[np.searchsorted(area_so_far, area_so_far[-1] / 3)])
    # Half the span is four times the density.
    return spans < typical_span / 2, typical_span / 2


def _neighbourhood_spans(centres: Floats) -> Floats:
    """Return metres from each spot to its sixth neighbour on the same floor; infinite where there is none."""
    spans = np.full(len(centres), np.inf)
    for floor in np.unique(centres[:, 0]):
        on_floor = np.flatnonzero(centres[:, 0] == floor)
        if len(on_floor) <= _CROWD:
            continue
        x = centres[on_floor, 1]
        y = centres[on_floor, 2]
        for start in range(0, len(on_floor), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            distances = np.hypot(x[rows, None] - x, y[rows, None] - y)
            spans[on_floor[rows]] = np.partition(distances, _CROWD, axis=1)[:, _CROWD]
    return spans
