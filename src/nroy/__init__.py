"""History matching for whole climate fields. docs/python.md describes the public names."""

import importlib
from typing import TYPE_CHECKING, Any

from nroy.errors import NroyError

if TYPE_CHECKING:
    from nroy.match import Match
    from nroy.maths.estimator import RobustGaSP
    from nroy.project import snakefile
    from nroy.study import Study

__all__ = ["Match", "NroyError", "RobustGaSP", "Study", "snakefile"]

# Imported on first use, so that a job pays only for the libraries it needs.
_HOMES = {"Match": "match", "RobustGaSP": "maths.estimator", "Study": "study", "snakefile": "project"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nroy' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nroy.{_HOMES[name]}"), name)
