"""An allowance for the NumPy runtime, whose float32 sums are rounded in another order than onnxruntime's.

A certificate is about the circles that onnxruntime gives, so each NumPy circle is widened to contain onnxruntime's.
The sizes are measured, by benchmarks/runtimes.py and the tests, and are not proved.
"""

import numpy as np

from surefix._base import Floats

_METRES = 0.005  # centres differed by up to 1 mm on real sites
_SHARE = 0.001  # of the radius; near the origin, radii differed by up to 0.005%
# The graph computes a variance as E|p|² - |E p|², whose rounding error grows as the square of the distance from the
# origin. Measured as a share of the radius, the error was at most 3 float32 epsilons times (distance / typical error)².
_SHARE_PER_SQUARE = 8 * float(np.finfo(np.float32).eps)
_LEAST_ERROR = 0.1  # metres; a lower limit on the typical error, which can be 0 for a synthetic survey


def numpy_allowance(position: Floats, radius: Floats, typical_error: float) -> Floats:
    """Return the metres to add to each radius, to cover the difference between NumPy's and onnxruntime's rounding.

    `position` is (scans, 2) ground metres, `radius` is (scans,) metres, and `typical_error` is the model's, in metres.
    """
    squared_distance = (position * position).sum(axis=1) / max(typical_error, _LEAST_ERROR) ** 2
    return np.asarray(_METRES + radius * (_SHARE + _SHARE_PER_SQUARE * squared_distance))
