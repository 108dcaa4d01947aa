"""Lays the grid of cells on which a radio map is kept."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._geometry import Frame, Site

InRooms = Callable[[Floats, Ints], Bools]  # whether each of (n, 2) ground metres, on that floor's index, is in a room

FINEST_STEP = 0.3  # metres; far below any radius
_MOST_CELLS = 1000  # tracking and healing cost time in proportion


def are_in_rooms(site: Site, frame: Frame, floors: Sequence[int], ground: Floats, floor: Ints) -> Bools:
    """Return whether each of (n, 2) ground metres lies in a room, on the floor of that index into `floors`."""
    levels = np.array(floors or (np.nan,), dtype=np.float64)[floor]
    found = site.rooms_of_circles(frame.from_ground(ground), levels, np.zeros(len(ground)), frame)
    return np.array([room is not None for room, _ in found], dtype=np.bool_)


def lay_cells(ground: Floats, floor: Ints, spacing: float, in_rooms: InRooms | None = None) -> tuple[Floats, Ints]:
    """Return the positions and floors of the finest square grid that covers the site with few enough cells.

    The site is the surroundings of the spots at (spots, 2) ground metres. Where rooms are drawn, their walls bound it.
    """
    step = max(spacing / 5, FINEST_STEP)
    # Spots stand for the area around them, which reaches a little past the outermost.
    low = ground.min(axis=0) - spacing / 8
    high = ground.max(axis=0) + spacing / 8
    is_indoors = in_rooms(ground, floor) if in_rooms else np.zeros(len(ground), dtype=np.bool_)
    while True:
        reach = max(spacing, 0.75 * step)
        cells = _squares_near(ground[~is_indoors] - low, floor[~is_indoors], reach, step)
        points = low + cells[:, 1:] * step
        cells = cells[((points >= low - step / 2) & (points <= high + step / 2)).all(axis=1)]
        if in_rooms and is_indoors.any():
            further = _squares_near(ground - low, floor, 2 * reach, step)
            # A spot's own square counts too, or a room narrower than a cell could get none.
            own = _squares_near(ground - low, floor, 0.71 * step, step) if step > spacing / 2 else cells
            cells = np.concatenate([cells, own, further[in_rooms(low + further[:, 1:] * step, further[:, 0])]])
            cells = np.unique(cells, axis=0)
        if len(cells) <= max(_MOST_CELLS, len(np.unique(floor)) * 4):
            return (low + cells[:, 1:] * step).astype(np.float32), cells[:, 0]
        step *= 1.1


def _squares_near(ground: Floats, floor: Ints, reach: float, step: float) -> Ints:
    """Return the floor, column and row of each grid square whose middle is within `reach` metres of a spot."""
    span = int(reach / step) + 1
    offsets = np.array(list(product(range(-span, span + 1), repeat=2)))
    squares = np.round(ground / step).astype(np.intp)[:, None] + offsets
    is_near = np.linalg.norm(squares * step - ground[:, None], axis=2) <= reach
    floors = np.broadcast_to(floor[:, None], is_near.shape)
    return np.unique(np.column_stack([floors[is_near], squares[is_near]]), axis=0)
