"""The module paths that pickles from earlier releases name, and that are gone."""

import sys
from types import ModuleType
from typing import Any

MOVED = {
    "mogtorch.fitting.criteria": ("Tradeoff", "Within"),
    "mogtorch.fitting.multivariate.result": ("MultivariateFit",),
    "mogtorch.fitting.overview": ("Overview",),
    "mogtorch.fitting.result": ("AssessedPoints", "Fit"),
    "mogtorch.fitting.tree.result": ("TreeFit",),
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        from mogtorch.api import fits

        return getattr(fits, name)


def register() -> None:
    sys.modules.update({name: _Moved(name) for name in MOVED})
