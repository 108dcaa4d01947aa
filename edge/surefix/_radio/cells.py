"""Lays the grid of cells on which a radio map is kept."""

from itertools import product

import numpy as np

from surefix._base import Floats, Ints
from surefix._radio.floor_plan import FloorPlan

FINEST_STEP = 0.3  # metres; far below any radius
_MOST_CELLS = 1000  # tracking and healing cost time in proportion


def lay_cells(ground: Floats, floor: Ints, spacing: float, plan: FloorPlan | None = None) -> tuple[Floats, Ints]:
    """Return the positions and floors of the finest square grid that covers the site with few enough cells.

    The site is the surroundings of the spots at (spots, 2) ground metres. Where rooms are drawn, their walls bound it.
    """
    step = max(spacing / 5, FINEST_STEP)
    # Spots stand for the area around them, which reaches a little past the outermost.
    low = ground.min(axis=0) - spacing / 8
    high = ground.max(axis=0) + spacing / 8
    is_indoors = plan.is_indoors(ground, floor) if plan else np.zeros(len(ground), dtype=np.bool_)
    while True:
        # Spots in no room get the squares around them. The reach is over half a square's diagonal, so each has one.
        reach = max(spacing, 0.75 * step)
        cells = _squares_near(ground[~is_indoors] - low, floor[~is_indoors], reach, step)
        points = low + cells[:, 1:] * step
        cells = cells[((points >= low - step / 2) & (points <= high + step / 2)).all(axis=1)]
        if plan and is_indoors.any():
            # Inside the rooms, squares up to twice as far from a spot count too.
            further = _squares_near(ground - low, floor, 2 * reach, step)
            # A spot's own square counts too, or a room narrower than a cell could get none.
            # 0.71 of a step is half a square's diagonal.
            own = _squares_near(ground - low, floor, 0.71 * step, step) if step > spacing / 2 else cells
            further = further[plan.is_indoors(low + further[:, 1:] * step, further[:, 0])]
            cells = np.unique(np.concatenate([cells, own, further]), axis=0)
        if len(cells) <= max(_MOST_CELLS, len(np.unique(floor)) * 4):
            return (low + cells[:, 1:] * step).astype(np.float32), cells[:, 0]
        step *= 1.1  # too many cells, so try a coarser grid


def _squares_near(ground: Floats, floor: Ints, reach: float, step: float) -> Ints:
    """Return the floor, column and row of each grid square whose middle is within `reach` metres of a spot."""
    span = int(reach / step) + 1
    offsets = np.array(list(product(range(-span, span + 1), repeat=2)))
    squares = np.round(ground / step).astype(np.intp)[:, None] + offsets
    is_near = np.linalg.norm(squares * step - ground[:, None], axis=2) <= reach
    floors = np.broadcast_to(floor[:, None], is_near.shape)
    return np.unique(np.column_stack([floors[is_near], squares[is_near]]), axis=0)
