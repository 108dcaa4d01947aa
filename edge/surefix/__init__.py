"""Indoor positions with a certified radius.

The names below and `surefix.risk` are the whole Python interface. Modules that start with an
underscore may change in any release.
"""

import os

# onnxruntime reads this once, as it loads, so it is set before any of our modules can import it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

from surefix._errors import BundleError, InputError, SurefixError

__all__ = ["BundleError", "Fix", "InputError", "Locator", "SurefixError"]
