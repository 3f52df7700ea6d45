"""History matching for whole climate fields. docs/python.md describes the public names."""

import importlib
from typing import TYPE_CHECKING, Any

from nroy.errors import NroyError

if TYPE_CHECKING:
    from nroy.api.bundle import snakefile
    from nroy.api.match import Match
    from nroy.api.study import Study
    from nroy.maths.emulators.estimator import RobustGaSP

__all__ = ["Match", "NroyError", "RobustGaSP", "Study", "snakefile"]

# Imported on first use, so that a job pays only for the libraries it needs.
_HOMES = {
    "Match": "api.match",
    "RobustGaSP": "maths.emulators.estimator",
    "Study": "api.study",
    "snakefile": "api.bundle",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nroy' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nroy.{_HOMES[name]}"), name)
