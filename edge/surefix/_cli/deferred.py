"""Puts off an import that a library makes at its top and seldom uses."""

import importlib
import sys
from types import ModuleType


class _Deferred(ModuleType):
    """Stands in for a module, and imports the real one when any of its names is asked for."""

    def __getattr__(self, name: str) -> object:
        """Replace this stand-in with the real module, and return that module's attribute."""
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def defer_import(package: str, name: str) -> None:
    """Make `import package.name` cost nothing until the module is used.

    importlib's LazyLoader will not do, since a second `import` statement is enough to make it load.
    """
    stand_in = _Deferred(f"{package}.{name}")
    if sys.modules.setdefault(stand_in.__name__, stand_in) is stand_in:
        setattr(importlib.import_module(package), name, stand_in)
