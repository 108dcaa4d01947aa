"""An allowance for the NumPy runtime, whose float32 sums are rounded in another order than onnxruntime's.

A certificate is about the circles that onnxruntime gives. Each NumPy circle is widened until it holds that one.
The sizes are measured, by benchmarks/runtimes.py and the tests, and are not proved.
"""

import numpy as np

from surefix._base import Floats

_METRES = 0.005  # centres differed by up to 1 mm on real sites
_SHARE = 0.001  # of the radius; near the origin, radii differed by up to 0.005%
# The scale reads a variance as E|p|² - |E p|², whose rounding grows as the square of the distance from the origin.
# It changed a radius by up to 3 float32 steps for each squared typical error of that distance.
_SHARE_PER_SQUARE = 8 * float(np.finfo(np.float32).eps)
_LEAST_ERROR = 0.1  # metres, for made-up surveys that have none


def numpy_allowance(position: Floats, radius: Floats, typical_error: float) -> Floats:
    """Return the metres to add to (scans,) radii at (scans, 2) ground metres, for a model with `typical_error`."""
    squared_distance = (position * position).sum(axis=1) / max(typical_error, _LEAST_ERROR) ** 2
    return np.asarray(_METRES + radius * (_SHARE + _SHARE_PER_SQUARE * squared_distance))
