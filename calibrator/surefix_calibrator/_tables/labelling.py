"""Gives the rows of labelled files their final places: metres or map coordinates, and floors."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from surefix._base import Floats, InputError
from surefix._bundle import Pairs
from surefix._geometry import Crs
from surefix_calibrator._tables.coordinates import (
    CRS_NAMES,
    METRES_PER,
    extent,
    floor_heights,
    floors_at,
    scale_of,
    settle_crs,
)
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.reader import TableReader
from surefix_calibrator._tables.rows import Rows
from surefix_calibrator._tables.wording import flag, listed

log = logging.getLogger(__name__)

_HIGHEST_FLOOR = 1e6
_MOST_FLOORS = 30  # a column with more distinct whole numbers than this does not hold floor numbers


@dataclass
class ReadFile:
    """Holds a file's rows. Their places came from `places_path`: the file itself, or the --positions file."""

    reader: TableReader
    rows: Rows
    places_path: Path
    places_layout: Layout
    position_columns: Pairs = ()  # the roles that --column flags gave to the columns of a --positions file
    crs: Crs | None = None


def settle_coordinates(file: ReadFile, options: TableOptions) -> None:
    """Set the file's `crs`, and scale its positions. Raises InputError."""
    layout = file.places_layout
    notes = file.reader.notes
    position = file.rows["position"]
    axes = " and ".join(layout.axes)
    scale = scale_of(file.places_path, layout, options)
    if scale is None or options.crs not in (None, "local"):
        file.crs = settle_crs(file.places_path, layout, position, options, notes)
        note = f"{axes} in {CRS_NAMES[file.crs]}"
    else:
        file.crs = "local"
        position = position * scale
        note = f"{axes} in metres" if (scale == 1).all() else f"{axes} at {scale[0]:g} m a unit"
        if options.scale is None and scale[0] == options.habits.scale:
            note += " as in the survey (--scale 1 if these are metres)"
    file.rows["position"] = position
    width, depth = extent(position, file.crs)
    notes.append(f"{note}, spanning {width:,.1f} × {depth:,.1f} m")


def settle_floors(files: Sequence[ReadFile], options: TableOptions) -> tuple[float, ...]:
    """Turn heights into floor numbers where they stand for floors, and return each floor's height.

    Raises InputError if a floor is not a whole number.
    """
    heights = [_heights(file, options) for file in files]
    levels = options.habits.floor_heights
    if not levels and not options.known_receivers and all(file_heights is not None for file_heights in heights):
        levels = floor_heights(np.concatenate([file_heights for file_heights in heights if file_heights is not None]))
        # If all heights are on one level, the site gets no floors, unless a file has a floor column.
        if len(levels) == 1 and not any(map(_has_floors, files)):
            levels = ()
    for file, file_heights in zip(files, heights, strict=True):
        if levels and file_heights is not None:
            _number_floors(file, file_heights, levels)
        elif _has_floors(file):
            _require_whole_floors(file)
        elif file_heights is not None:
            _warn_if_heights_are_floors(file)
    return levels


def _has_floors(file: ReadFile) -> bool:
    return bool(np.isfinite(file.rows.numbers("floor")).any())


def _heights(file: ReadFile, options: TableOptions) -> Floats | None:
    """Return each row's height in metres, or None if the file gives no heights.

    A file with floors gives heights only if its floor column holds heights rather than floor numbers. Any other file
    gives them in its height column.
    """
    rows = file.rows
    if _has_floors(file):
        floor = rows["floor"]
        survey_heights = options.habits.floor_heights
        # Whole numbers are normally floor numbers. They are heights if they all match the survey's floor heights.
        are_known_heights = bool(survey_heights) and np.isin(floor.round(3), survey_heights).all()
        are_storeys_apart = len(floor_heights(floor)) == len(np.unique(floor))
        holds_heights = are_known_heights or ((floor != floor.round()).any() and are_storeys_apart)
        return floor if holds_heights else None
    if "height" not in rows:
        return None
    scale = options.scale or options.habits.scale or 1.0
    return rows["height"] * METRES_PER.get(file.places_layout.units["height"], scale)


def _number_floors(file: ReadFile, heights: Floats, levels: tuple[float, ...]) -> None:
    """Give each row the floor whose level is nearest to its height.

    If any height is near none of the `levels`, warn and remove the floors from the whole file.
    """
    floor = floors_at(heights, levels)
    levels_in_words = listed([f"{level:g}" for level in levels])
    if np.isnan(floor).any():
        log.warning(
            "%s: has heights on none of the survey's floors (%s m), so its floors are not used",
            file.places_path,
            levels_in_words,
        )
        file.rows.pop("floor", None)
        return
    file.rows["floor"] = floor
    file.reader.notes.append(f"heights of {levels_in_words} m taken as floors 0 to {len(levels) - 1}")


def _require_whole_floors(file: ReadFile) -> None:
    """Raise InputError if a floor is not a whole number."""
    floor = file.rows["floor"]
    is_bad = (floor != floor.round()) | (abs(floor) >= _HIGHEST_FLOOR)
    if not is_bad.any():
        return
    layout = file.places_layout
    column = layout.roles["floor"]
    raise InputError(
        f"{file.places_path}: floor {floor[is_bad][0]:g} is not a whole number. Number the floors, such as -1, 0, 1. "
        f"If {column.title} holds no floors, pass {layout.flag_to_ignore(column)}."
    )


def _warn_if_heights_are_floors(file: ReadFile) -> None:
    """Warn if the unused column of heights holds only a few whole numbers."""
    values = np.unique(file.rows["height"])
    if 1 < len(values) <= _MOST_FLOORS and (values == values.round()).all():
        layout = file.places_layout
        name = layout.reference(layout.roles["height"])
        message = "%s: %r holds %s, and is not used. If those are floors, pass %s, or they will overlap"
        shown = listed([f"{value:g}" for value in values], most=6)
        log.warning(message, file.places_path, name, shown, flag("--column", f"floor={name}"))
