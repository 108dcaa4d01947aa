"""Indoor positions with a certified radius.

The names below and `surefix.risk` are the whole Python interface. Modules that start with an
underscore may change in any release.
"""

import os
from typing import TYPE_CHECKING

# onnxruntime reads this once, as it loads, so it is set before any of our modules can import it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

from surefix._errors import BundleError, InputError, SurefixError
from surefix._fix import Fix

if TYPE_CHECKING:
    from surefix._locator import Locator

__version__ = "0.1.0"
__all__ = ["BundleError", "Fix", "InputError", "Locator", "SurefixError"]


def __getattr__(name: str) -> object:
    # Loaded late, so that the command line can set NumPy's thread count before NumPy starts.
    if name == "Locator":
        from surefix._locator import Locator

        return Locator
    raise AttributeError(f"module 'surefix' has no attribute {name!r}")
