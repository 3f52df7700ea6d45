"""History matching for whole climate fields. docs/python.md describes the public names."""

import importlib
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nroy.errors import NroyError

if TYPE_CHECKING:
    from nroy.api.match import Match
    from nroy.api.study import Study
    from nroy.maths.emulators.estimator import RobustGaSP

__all__ = ["Match", "NroyError", "RobustGaSP", "Study", "snakefile"]
__version__ = metadata.version("nroy")

# Every job imports this package, so these are imported on first use: they load xarray and scikit-learn.
_HOMES = {"Match": "api.match", "RobustGaSP": "maths.emulators.estimator", "Study": "api.study"}


def snakefile() -> str:
    """The path of nroy's Snakefile, for `include:` or `snakemake -s`."""
    package = Path(__file__).parent
    bundle = package / "bundle"  # where a wheel keeps the workflow; a checkout has it at its root
    return str((bundle if bundle.is_dir() else package.parents[1]) / "Snakefile")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nroy' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nroy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
