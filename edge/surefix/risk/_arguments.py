"""Checks on what a caller passes in. Each returns the value ready for use, or raises an InputError that names it."""

from numbers import Integral, Real

import numpy as np

from surefix._base import Array, InputError

_SMALLEST = 1e-300  # a probability below this counts as 0: a fold's share of it could round to nothing


def as_probability(name: str, value: object) -> float:
    """Return the argument as a float that lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not _SMALLEST < float(value) < 1:
        raise InputError(f"{name} is {value!r}, but must be a number strictly between 0 and 1, such as 0.1.")
    return float(value)


def as_count(name: str, value: object, least: int) -> int:
    """Return the argument as an int of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def as_grid(value: object) -> Array:
    """Return the argument as a one-dimensional array of rising thresholds."""
    grid = _as_numbers("The grid", value)
    if grid.ndim != 1 or len(grid) == 0:
        raise InputError(f"The grid has shape {grid.shape}, but must be one-dimensional, with at least one threshold.")
    if np.isnan(grid).any() or not (grid[1:] > grid[:-1]).all():
        raise InputError("The grid's thresholds must rise, with no repeats and no NaN. np.unique puts them in order.")
    return grid


def as_losses(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return the argument as (samples, thresholds) losses in [0, 1]. If `shape` is given, they must have it."""
    subject = f"The {name} losses"
    losses = _as_numbers(subject, value)
    if losses.ndim != 2:
        raise InputError(
            f"{subject} have shape {losses.shape}, but must have shape (samples, thresholds). "
            "For a single threshold, pass a single column."
        )
    if shape is not None and losses.shape != shape:
        raise InputError(f"{subject} have shape {losses.shape}, but must have shape {shape}: (samples, thresholds).")
    if losses.size == 0:
        return losses
    lowest = losses.min()
    if np.isnan(lowest):
        raise InputError(f"{subject} hold NaN, but must lie in [0, 1]. Give a sample that has no answer the loss 1.")
    if lowest < 0 or losses.max() > 1:
        raise InputError(
            f"{subject} run from {lowest:g} to {losses.max():g}, but must lie in [0, 1]. "
            "Scale them by the range that they could take."
        )
    return losses


def _as_numbers(subject: str, value: object) -> Array:
    """Return the value as an array of real numbers. Raises InputError, which names `subject`."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as cause:
        raise InputError(f"{subject} must be an array of numbers, with rows of one length.") from cause
    if array.dtype.kind not in "biuf":  # bool, signed, unsigned or floating
        found = f"values of dtype {array.dtype}" if array.ndim else type(value).__name__
        raise InputError(f"{subject} must be an array of real numbers, not {found}.")
    return array
