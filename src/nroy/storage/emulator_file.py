"""A field's emulator.nc: its emulators, and those of each fold."""

from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from nroy.maths.basis.vectors import Basis
from nroy.maths.emulators.folds import Fit, Fold, Processes
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.shared import Frame, Kernel, SharedEmulators
from nroy.maths.space import Encoding
from nroy.storage.basis_file import add_basis, basis_in
from nroy.storage.netcdf import Record, read_record, write_record


def _fit_record(basis: Basis, emulators: Processes) -> Record:
    """Training data and hyperparameters only: the factors are cheap to work out again."""
    record = Record(
        details={"linear": emulators.linear, "joint": emulators.joint, "encoding": asdict(emulators.encoding)}
    )
    add_basis(record, basis)
    record.add("x", "run parameter", emulators.x, long_name="training inputs, scaled to [0, 1]")
    record.add("coefficients", "run vector", emulators.y)
    if isinstance(emulators, SharedEmulators):
        _add_shared(record, emulators)
    else:
        inputs = "parameter" if emulators.beta.shape[1] == emulators.x.shape[1] else "input"
        record.add("inverse_ranges", ("vector", inputs), emulators.beta)
        record.add("nugget", "vector", emulators.nugget)
    return record


def _add_shared(record: Record, emulators: SharedEmulators) -> None:
    """One kernel serves every output, and `turn` takes the coefficients to those outputs."""
    kernel = emulators.kernel
    record.details["slope"] = kernel.slope
    record.add("frame", "place input", astuple(kernel.frame), long_name="centre, lower and upper")
    record.add("inverse_ranges", "input", kernel.beta)
    record.add("amplitude_weights", "feature amplitude", kernel.weights)
    record.add("turn", "vector output", emulators.turn)
    record.add("nugget", "output", emulators.nugget)
    record.add("scale", "output", emulators.scale)


def _emulators(record: Record) -> Processes:
    """Only emulators that share a kernel have a `turn`."""
    x, y, beta, nugget = (record[name] for name in ("x", "coefficients", "inverse_ranges", "nugget"))
    details, encoding = record.details, Encoding.from_dict(record.details.get("encoding", {}))
    if "turn" not in record:
        return Emulators(x, y, beta, nugget, details["linear"], details["joint"], encoding)
    kernel = Kernel(Frame(*record["frame"]), beta, details["slope"], record["amplitude_weights"])
    return SharedEmulators(x, y, kernel, record["turn"], nugget, record["scale"], encoding)


def write_fit(path: str, fit: Fit, checks: dict[str, Any]) -> None:
    record = _fit_record(fit.basis, fit.emulators)
    record.details["checks"] = checks
    for k, fold in enumerate(fit.folds):
        record.groups[f"fold{k}"] = _fit_record(fold.basis, fold.emulators)
        record.groups[f"fold{k}"].details["held"] = fold.held
    write_record(path, record)


def read_fit(path: str) -> tuple[Fit, dict[str, Any]]:
    record = read_record(path)
    parts = [record.groups[f"fold{k}"] for k in range(len(record.groups))]
    folds = [Fold(np.array(part.details["held"]), basis_in(part), _emulators(part)) for part in parts]
    return Fit(basis_in(record), _emulators(record), folds), record.details["checks"]
