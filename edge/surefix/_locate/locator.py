"""The public way to locate scans with a bundle."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from surefix._base import InputError
from surefix._bundle import read_bundle
from surefix._locate.engine import Engine
from surefix._locate.fix import Fix
from surefix._signals import Heard


class Locator:
    """Locates scans with an exported bundle. Safe to share between threads. It does not watch for drift."""

    _engine: Engine

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Raises BundleError if the file is missing, damaged, too large or too new."""
        locator = cls()
        locator._engine = Engine(read_bundle(Path(path)))
        return locator

    def locate(self, rssi: Heard) -> Fix:
        """`rssi` maps receiver ids to dBm. Absent, None, NaN and 100 all mean not heard."""
        if not isinstance(rssi, Mapping):
            raise InputError(f"A scan maps receiver ids to dBm, but this is a {type(rssi).__name__}.")
        for name, value in rssi.items():
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not isinstance(name, str) or not (is_number or value is None):
                raise InputError(f"A scan maps receiver ids (text) to dBm (numbers), not {name!r} to {value!r}.")
        engine = self._engine
        return engine.fixes(engine.columns.matrix([rssi]), [(None, None, None)], engine.bundle.certificate)[0]
