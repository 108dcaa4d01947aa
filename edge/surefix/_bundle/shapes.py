"""Checks that a bundle's arrays fit one another, before their sizes and indices decide how much memory is taken.

Everything here raises ValueError, with a reason that fits into "is damaged (...)".
"""

import numpy as np

from surefix._base import Array
from surefix._bundle.labels import Calibration, HeldOut
from surefix._radio import RadioMap

_MOST_SAMPLES = 10**6  # spots, stretches or tracks; their numbers may have gaps, so the scans do not bound them


def check_shape(name: str, array: Array | float, *shape: int | None) -> None:
    """Check that `array` holds numbers in this shape, where None stands for any length."""
    found = np.shape(array)
    fits = len(found) == len(shape) and all(wanted in (None, axis) for wanted, axis in zip(shape, found, strict=True))
    if not fits or np.asarray(array).dtype.kind not in "iuf":  # signed, unsigned or floating
        raise ValueError(f"{name} has the shape {found} or a type that does not fit the rest")


def check_indices(name: str, array: Array, length: int | None, lowest: int, stop: int) -> None:
    """Check that `array` is a list of `length` whole numbers, from `lowest` up to but not including `stop`."""
    check_shape(name, array, length)
    if array.dtype.kind == "f" or (len(array) and not lowest <= int(array.min()) <= int(array.max()) < stop):
        raise ValueError(f"{name} holds a number outside {lowest} to {stop - 1}")


def check_calibration(calibration: Calibration) -> None:
    """Check that the calibration arrays describe the same scans."""
    check_indices("calibration/sample", calibration.sample, None, 0, _MOST_SAMPLES)
    scans = len(calibration.sample)
    check_shape("calibration/score", calibration.score, scans)
    check_shape("calibration/pseudo_score", calibration.pseudo_score, scans)
    check_shape("calibration/traits", calibration.traits, scans, None)
    check_shape("calibration/grid", calibration.grid, None)
    check_shape("calibration/seen", calibration.seen, None)


def check_held_out(held_out: HeldOut, receivers: int, floors: int) -> None:
    """Check that the held-out arrays describe the same scans, on a site with so many receivers and floors."""
    check_indices("held_out/heard", held_out.heard, None, 0, receivers + 1)
    scans = len(held_out)
    readings = int(held_out.heard.sum())
    check_indices("held_out/column", held_out.column, readings, 0, receivers)
    check_shape("held_out/level", held_out.level, readings)
    check_shape("held_out/time", held_out.time, scans)
    check_shape("held_out/truth", held_out.truth, scans, 2)
    check_indices("held_out/floor", held_out.floor, scans, -1, floors)
    for name in ("track", "spot", "stretch"):
        check_indices(f"held_out/{name}", getattr(held_out, name), scans, -1, _MOST_SAMPLES)


def check_radio_map(radio_map: RadioMap, receivers: int, floors: int) -> None:
    """Check that the radio map has a value for each of its cells and each of the site's receivers."""
    check_shape("radio_map/cells", radio_map.cells, None, 2)
    cells = len(radio_map.cells)
    check_indices("radio_map/floor", radio_map.floor, cells, 0, floors)
    check_shape("radio_map/level", radio_map.level, receivers, cells)
    check_shape("radio_map/variance", radio_map.variance, receivers, cells)
    check_shape("radio_map/rate", radio_map.rate, receivers, cells)
    for name in ("spacing", "place_error", "noise", "faintest"):
        check_shape(f"radio_map/{name}", getattr(radio_map, name))
