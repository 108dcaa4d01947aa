"""Settles what a table's coordinates are, and which floors its heights stand for.

Lengths become metres as they are read. So fixes, the site file and all else know only metres or map coordinates.
"""

import re
from pathlib import Path

import numpy as np

from surefix._base import Floats, InputError
from surefix._geometry import Crs, Frame
from surefix_calibrator._tables.axis_names import is_named_latitude
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.wording import flag

CRS_NAMES = {"local": "metres", "wgs84": "WGS84 degrees", "epsg:3857": "Web Mercator (EPSG:3857)"}
METRES_PER = {
    **dict.fromkeys(("m", "metres", "meters", "metre", "meter"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    "km": 1000.0,
    "dm": 0.1,
    "cm": 0.01,
    "mm": 0.001,
}

_NO_LENGTH = ("", "deg", "degrees", "°")
_UJI_COLUMNS = {"wap001", "longitude", "latitude", "floor"}
_SMALLEST_SITE = 0.1  # metres; as degrees, this is 11 km
_LARGEST_SITE = 20_000.0  # metres
_NEAR_A_SPOT = 5.0  # metres; the spots of a sparse survey are twice this apart
_LARGEST_LOCAL = 1e5  # metres from an origin that someone chose

_STOREY = 2.0  # metres; heights this far apart are on different floors, however a device is held
_SPREAD_ON_A_FLOOR = 1.6  # metres, from the ground to eye level


def scale_of(path: Path, layout: Layout, options: TableOptions) -> Floats | None:
    """Return the metres per unit of x and of y, with the shape (2,), or None if no scale is known.

    `--scale` is used first, then a unit in the column's name, then the scale that the survey was read with. Raises
    InputError for a unit that is not a known length.
    """
    if options.scale is not None:
        if options.crs not in (None, "local"):
            raise InputError(f"--scale is for plain lengths, and does not go with --crs {options.crs}. Drop one.")
        return np.full(2, options.scale)
    survey_scale = None if layout.axes[0] == "longitude" else options.habits.scale
    scales = []
    for role in (layout.axes[0], layout.axes[-1]):
        unit = layout.units[role]
        if unit not in METRES_PER and unit not in _NO_LENGTH and survey_scale is None:
            raise InputError(f"{path}: {role} is in {unit!r}. Give the metres in one of those with --scale.")
        scales.append(METRES_PER.get(unit, survey_scale))
    if not any(scales):
        return None
    return np.array([scale or 1.0 for scale in scales])


def settle_crs(path: Path, layout: Layout, position: Floats, options: TableOptions, notes: list[str]) -> Crs:
    """Return the coordinate system of (rows, 2) unscaled positions. Raises InputError rather than guess."""
    could_be_degrees = bool((abs(position) <= (180, 90)).all())  # the largest longitude and latitude
    crs = options.crs
    if crs is None and layout.axes[0] == "longitude":
        # The UJIIndoorLoc data set has Web Mercator metres under the names longitude and latitude.
        is_uji = {column.name.casefold() for column in layout.columns} >= _UJI_COLUMNS
        crs = "epsg:3857" if is_uji and not could_be_degrees else "wgs84"
    # Refuse coordinates that do not fit the system, or whose system cannot be told.
    if crs == "wgs84" and not could_be_degrees:
        raise InputError(
            f"{path}: the coordinates are too large for degrees. "
            "Pass --crs epsg:3857 for Web Mercator, or --crs local for metres."
        )
    if crs == "wgs84" and options.crs is None:
        # The span is taken between the quartiles, so that a few rows without a satellite fix do not stretch it.
        span = extent(np.quantile(position, [0.25, 0.75], axis=0), crs).max()
        if span > _LARGEST_SITE:
            raise InputError(
                f"{path}: as degrees, its positions would lie {span / 1000:,.0f} km apart. "
                "Pass --crs local if they are metres, or --crs wgs84 if that is right."
            )
    is_tiny = 0 < np.ptp(position, axis=0).max() < _SMALLEST_SITE
    if crs is None and could_be_degrees and is_tiny and not _is_on_site(position[0], options.known_places):
        raise InputError(
            f"{path}: x and y span less than {_SMALLEST_SITE}, so they may be degrees or metres. "
            f"{_how_to_name_degrees(layout)} If they are metres, pass --crs local."
        )
    if crs == "wgs84":
        _refuse_swapped_degrees(path, layout)
    if crs is None and abs(position).max() > _LARGEST_LOCAL:
        notes.append("x and y are large: taken as metres. If they are Web Mercator, pass --crs epsg:3857")
    return crs or "local"


def _how_to_name_degrees(layout: Layout) -> str:
    """Return the advice for coordinates that may be degrees. It does not assume which of them is the longitude."""
    if layout.axes == ("position",):
        return (
            "If they are degrees with the longitude first, pass --crs wgs84. With the latitude first, split them into "
            "columns named latitude and longitude."
        )
    x, y = (layout.roles[role] for role in layout.axes)
    swapped = (
        f"{flag('--column', f'latitude={layout.reference(x)}')} {flag('--column', f'longitude={layout.reference(y)}')}"
    )
    if is_named_latitude(x.name) and not is_named_latitude(y.name):
        return f"If they are degrees, pass {swapped} in place of x and y."
    return (
        f"If {x.title} is the longitude, pass --crs wgs84. If it is the latitude, pass {swapped} in place of x and y."
    )


def _refuse_swapped_degrees(path: Path, layout: Layout) -> None:
    """Raise InputError if the names of the columns show that the latitude was given as the longitude."""
    first = layout.roles[layout.axes[0]]
    last = layout.roles[layout.axes[-1]]
    # A single column holds both coordinates, under a name such as "lat_lon", or else each has its own.
    if first is last:
        is_swapped = bool(re.search("lat.*(lon|lng)", first.meaning.key))
    else:
        is_swapped = is_named_latitude(first.name) and not is_named_latitude(last.name)
    if is_swapped:
        raise InputError(
            f"{path}: the longitude must come first, but {first.title!r} does. {_how_to_name_degrees(layout)}"
        )


def _is_on_site(point: Floats, known_places: Floats | None) -> bool:
    """Return whether the point is near a surveyed place.

    If it is, positions that span very little are taken as the jitter of a still device, and not as degrees.
    """
    return known_places is not None and bool(np.linalg.norm(known_places - point, axis=1).min() <= _NEAR_A_SPOT)


def extent(position: Floats, crs: Crs) -> Floats:
    """Return the ground metres that (rows, 2) span along x and y. The shape is (2,)."""
    return np.asarray(np.ptp(Frame.around(position, crs).to_ground(position), axis=0))


def floor_heights(heights: Floats) -> tuple[float, ...]:
    """Return the height of each floor, found by clustering the (rows,) `heights` in metres.

    Returns an empty tuple unless the heights fall into narrow levels that are at least a storey apart.
    """
    if not np.isfinite(heights).all():
        return ()
    distinct = np.unique(heights)
    levels = np.split(distinct, np.flatnonzero(np.diff(distinct) >= _STOREY) + 1)
    if any(np.ptp(level) > _SPREAD_ON_A_FLOOR for level in levels):
        return ()
    return tuple(round(float(np.median(level)), 3) for level in levels)


def floors_at(heights: Floats, levels: tuple[float, ...]) -> Floats:
    """Return each height's floor, as the index of the nearest of the `levels`, or NaN if no level is near.

    The shape is (rows,).
    """
    gaps = abs(heights[:, None] - np.array(levels))
    return np.where(gaps.min(axis=1) <= _SPREAD_ON_A_FLOOR, gaps.argmin(axis=1), np.nan)
