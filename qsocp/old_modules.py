"""Modules that no longer exist, but that stored pickles name. Importing this one makes them importable."""

import sys
from importlib import import_module
from types import ModuleType


class Stored:
    """Whatever attributes a pickle gives it. `Tuning` takes its problems out of these."""


# For each old module, its classes and where they are now.
_MOVED = {
    "qsocp.estimators.encoding": {"Encoding": "qsocp.data.encoding.Encoding"},
    "qsocp.selection.walk": dict.fromkeys(["Grid", "Search", "Walk", "Walker"], f"{__name__}.Stored"),
}


class _OldModule(ModuleType):
    """Imports a class only when a pickle asks for it, so that `import qsocp` stays light."""

    def __getattr__(self, name: str) -> object:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = _MOVED[self.__name__][name].rpartition(".")
        return getattr(import_module(module), new_name)


sys.modules.update({name: _OldModule(name) for name in _MOVED})
