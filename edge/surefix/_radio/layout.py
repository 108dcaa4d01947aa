"""The radio map of a site whose rooms and receivers are known: a Gaussian process around a path-loss curve.

All receivers share the curve's level, exponent and loss at a wall, which a few spots can already teach. With no spots,
the map is the curve itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry import Frame, Room, Site
from surefix._radio.floor_plan import FloorPlan
from surefix._radio.map_fitting import SpotSignals
from surefix._radio.radio_map import RadioMap
from surefix._signals import receiver_key

_STEP = 0.5  # metres between cells, on a site that is small enough
_MOST_CELLS = 1000
_MOST_SPOTS = 1000  # the fit is cubic in them
_HEIGHT = 1.2  # metres between a receiver and a device right beside it
_FLOOR_HEIGHT = 3.0  # metres
# The priors of the curve's dBm at one metre, its exponent, and the dB lost at each floor and at each wall.
# The prior loss at a wall is 0, because the usual exponent already allows for walls, and a room may be just a zone of
# an open hall. A loss at walls is learnt only from surveyed spots.
_USUAL_CURVE = np.array([-56.0, 2.4, 10.0, 0.0])
_CURVE_DOUBT = np.array([15.0, 0.4, 4.0, 2.5])
# A receiver's levels differ from the curve by its own offset, by shadowing, and by fading that is peculiar to a spot.
_OFFSET_DB = 3.0
_SHADOWING_DB = 3.5
_SHADOWING_METRES = 4.0
_FADING_DB = 2.8
_FAINTEST = -100.0  # dBm, from which a receiver hears only half of the scans


@dataclass(frozen=True)
class Layout:
    """Holds the cells inside a site's rooms, and the positions of its receivers."""

    cells: Floats  # (cells, 2) ground metres
    floor: Ints  # (cells,) index into the site's floors
    receivers: Floats  # (receivers, 3) ground metres and the floor's index; NaN where the site file does not say
    plan: FloorPlan

    @classmethod
    def of(cls, site: Site, frame: Frame, receivers: Sequence[str], floors: Sequence[int]) -> Self:
        """Return the layout of a site that has rooms, for a bundle with these receivers and floors."""
        # Give each receiver its x, y and floor index, or NaN if the site file does not place it.
        placed = {}
        for receiver in site.receivers:
            if len(floors) <= 1 or receiver.floor in floors:
                index = floors.index(receiver.floor) if len(floors) > 1 else 0
                placed[receiver_key(receiver.id)] = (*frame.to_ground(np.array([receiver.x, receiver.y])), index)
        positions = np.array([placed.get(receiver_key(name), (np.nan,) * 3) for name in receivers])

        # Fill each floor's rooms with cells, which are larger on a large site.
        storeys: Sequence[int | None] = floors or (None,)
        by_floor = [[room for room in site.rooms if room.is_on(floor)] for floor in storeys]
        area = sum(
            np.ptp(frame.to_ground(np.array(room.polygon)), axis=0).prod()
            for floor_rooms in by_floor
            for room in floor_rooms
        )
        step = max(_STEP, float(np.sqrt(area / _MOST_CELLS)))
        cells_by_floor = [_cells_in(rooms, frame, step) for rooms in by_floor]
        floor = np.repeat(np.arange(len(cells_by_floor)), [len(part) for part in cells_by_floor])
        return cls(np.concatenate(cells_by_floor).astype(np.float32), floor, positions, FloorPlan(site, frame, floors))


def fit_layout_map(spots: SpotSignals, layout: Layout, offsets: Floats | None = None) -> RadioMap:
    """Return a radio map that is fitted to the receivers' positions, the walls and any number of surveyed spots.

    `offsets` is the (receivers,) dB to add to each receiver's levels, as `learn_offsets` finds from unlabelled scans.
    """
    spots = spots.take(np.arange(0, len(spots.ground), len(spots.ground) // _MOST_SPOTS + 1))
    offsets = np.zeros(len(layout.receivers)) if offsets is None else offsets
    at_spots = np.column_stack([spots.ground, spots.floor])
    at_cells = np.column_stack([layout.cells, layout.floor])
    covariance = _covariance(at_spots, at_spots) + _FADING_DB**2 * np.eye(len(at_spots))
    # A receiver that a spot did not hear is given a faint level there. If such spots were left out, the fit would
    # predict too loud a level at them.
    faint = np.nanmin(spots.level, initial=_FAINTEST + 10)
    levels = np.where(np.isnan(spots.level), faint, spots.level).T - offsets[:, None]
    precision = np.linalg.inv(covariance)

    # Generalised least squares for the shared curve, held to its prior.
    terms = _curve_terms(layout, at_spots)
    weighted = precision @ terms
    gram = np.einsum("rsi,rsj->ij", terms, weighted) + np.diag(_CURVE_DOUBT**-2.0)
    curve = np.linalg.solve(gram, np.einsum("rsi,rs->i", weighted, levels) + _USUAL_CURVE / _CURVE_DOUBT**2)

    # A cell's level is the curve's, plus the spots' residuals as the Gaussian process interpolates them.
    to_cells = _covariance(at_cells, at_spots)
    level = _curve_terms(layout, at_cells) @ curve + (levels - terms @ curve) @ precision @ to_cells.T
    level += offsets[:, None]
    variance = _OFFSET_DB**2 + _SHADOWING_DB**2 + _FADING_DB**2 - ((to_cells @ precision) * to_cells).sum(axis=1)
    return RadioMap(
        cells=layout.cells,
        floor=layout.floor,
        level=level.astype(np.float32),
        variance=np.tile(variance, (len(level), 1)).astype(np.float32),
        # The chance of being heard is a half at the faintest level, and rises by 0.05 for each dB above it.
        rate=np.clip(0.5 + (level - _FAINTEST) / 20, 0.005, 0.9).astype(np.float32),
        spacing=_SHADOWING_METRES / 2,
        place_error=float(np.sqrt(variance.mean())),
        noise=spots.noise,
        faintest=float(faint),
    )


def _curve_terms(layout: Layout, places: Floats) -> Floats:
    """Return the (receivers, places, 4) terms that the path-loss curve's four parameters multiply.

    The parameters are the dBm at one metre, the exponent, and the losses per floor and per wall. For a receiver whose
    position is unknown, the terms are the same at every place.
    """
    receivers = layout.receivers
    walls = layout.plan.walls_between(places[:, :2], places[:, 2].astype(np.intp), receivers[:, :2]).T
    floors_apart = abs(receivers[:, None, 2] - places[:, 2])
    squared_metres = _squared_metres(receivers, places) + _HEIGHT**2
    # This is -10 log10 of the distance. An unknown distance counts as 10 m.
    loss = np.nan_to_num(-5 * np.log10(squared_metres), nan=-10.0)
    return np.stack([np.ones_like(loss), loss, -np.nan_to_num(floors_apart), -walls], axis=2)


def _covariance(first: Floats, second: Floats) -> Floats:
    distance = np.sqrt(_squared_metres(first, second))
    return np.asarray(_OFFSET_DB**2 + _SHADOWING_DB**2 * np.exp(-distance / _SHADOWING_METRES))


def _squared_metres(first: Floats, second: Floats) -> Floats:
    """Return the squared distances between two sets of (points, 3), whose last column is the floor's index."""
    return np.asarray((((first[:, None] - second) * (1, 1, _FLOOR_HEIGHT)) ** 2).sum(axis=2))


def _cells_in(rooms: Sequence[Room], frame: Frame, step: float) -> Floats:
    """Return the (cells, 2) ground metres of the grid's squares whose middles lie in these rooms, or nearly so."""
    squares = set()
    for room in rooms:
        corners = frame.to_ground(np.array(room.polygon)) / step
        (left, bottom), (right, top) = np.floor([corners.min(axis=0), corners.max(axis=0)]).astype(int).tolist()
        box = [(column, row) for column in range(left, right + 1) for row in range(bottom, top + 1)]
        middles = frame.from_ground((np.array(box) + 0.5) * step).tolist()
        gaps = np.array([room.distance(x, y, frame) for x, y in middles])
        squares |= {square for square, gap in zip(box, gaps, strict=True) if gap <= gaps.min()}
    return np.asarray((np.array(sorted(squares)).reshape(-1, 2) + 0.5) * step)
