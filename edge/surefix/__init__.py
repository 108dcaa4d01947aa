"""Indoor positions with a certified radius.

The names in `__all__` and `surefix.risk` are the whole Python interface. Modules that start with an
underscore may change in any release.
"""

import importlib.util
import os
from typing import TYPE_CHECKING

# onnxruntime reads this once, as it loads, so it is set before any of our modules can import it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from surefix._base import BundleError as BundleError
    from surefix._base import InputError as InputError
    from surefix._base import SurefixError as SurefixError
    from surefix._bundle import Certificate as Certificate
    from surefix._locate import Evaluation as Evaluation
    from surefix._locate import Fix as Fix
    from surefix_calibrator._api import LiveLocator as LiveLocator
    from surefix_calibrator._api import Locator as Locator
    from surefix_export._estimator import Calibrator as Calibrator

__version__ = "0.3.0"

# The public names. Each loads on first use, so that the command line can set NumPy's thread count before NumPy starts.
_MODULE_BY_NAME = {
    "BundleError": "surefix._base",
    "Calibrator": "surefix_export._estimator",
    "Certificate": "surefix._bundle",
    "Evaluation": "surefix._locate",
    "Fix": "surefix._locate",
    "InputError": "surefix._base",
    "LiveLocator": "surefix_calibrator._api",
    "Locator": "surefix_calibrator._api",
    "SurefixError": "surefix._base",
}


def __getattr__(name: str) -> object:
    """Import a public name the first time that it is used."""
    if name == "__all__":
        return _installed_names()
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'surefix' has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(_MODULE_BY_NAME[name]), name)
    except ImportError as missing:
        if name != "Calibrator":
            raise
        raise ModuleNotFoundError(
            f"surefix.Calibrator needs the offline side, surefix[calibrate], which is not installed ({missing}). "
            "In the source folder, run: pip install '.[calibrate]'",
            name=missing.name,
        ) from missing


def __dir__() -> list[str]:
    return sorted({*globals(), *_installed_names(), "__all__"})


def _installed_names() -> list[str]:
    """Return the public names that this install can import.

    A bare install lacks `Calibrator`, and `from surefix import *` and `help(surefix)` must work there too.
    """
    try:
        can_train = all(importlib.util.find_spec(library) for library in ("sklearn", "onnx", "tqdm"))
    except ImportError:
        can_train = False
    return [name for name in _MODULE_BY_NAME if can_train or name != "Calibrator"]
