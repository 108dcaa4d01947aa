"""Indoor positions with a certified radius.

The names in `__all__` and `surefix.risk` are the whole Python interface. Modules that start with an
underscore may change in any release.
"""

import importlib
import os
from typing import TYPE_CHECKING

# onnxruntime reads this once, as it loads, so it is set before any of our modules can import it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from surefix._base import BundleError, InputError, SurefixError
    from surefix._locate import Fix, Locator

__version__ = "0.1.0"
__all__ = ["BundleError", "Fix", "InputError", "Locator", "SurefixError"]

# Each name loads on first use, so that the command line can set NumPy's thread count before NumPy starts.
_HOMES = {
    "BundleError": "surefix._base",
    "InputError": "surefix._base",
    "SurefixError": "surefix._base",
    "Fix": "surefix._locate",
    "Locator": "surefix._locate",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'surefix' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
