"""`nroy toy`: runs and observations of the toy model, in files such as a modelling centre has."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from nroy.commands.init import refuse_to_overwrite
from nroy.errors import NroyError, listing
from nroy.example.model import LAT, LON, TRUTH, observation_noise, surface_temperature
from nroy.reading.tables.designs import RUN_NAMES, with_run_ids
from nroy.reading.tables.table import read_table
from nroy.report.wording import count
from nroy.storage.files import csv_bytes, write_bytes
from nroy.storage.netcdf import Record, write_record

# The min, max and default of the parameters that are tuned. The others keep their true values.
_RANGES = {
    "olr_offset": (202, 212, 209),
    "diffusivity": (0.35, 0.8, 0.6),
    "land_albedo": (0.24, 0.36, 0.28),
    "ice_albedo": (0.48, 0.62, 0.53),
    "lapse_rate": (5, 8, 6.5),
}
_RUNS = 30
# The real world differs in parameters that are not tuned, so that the model has a bias that no setting mends.
_WORLD = TRUTH | {"stratus_albedo": 0.1, "ocean_transport": 40.0}
_DOUBLED_CO2 = 3.7  # W m-2 less outgoing radiation, the usual round figure
_FROZEN = 263.15  # K


def toy(folder: str, design: str | None) -> str:
    """The runs at a design; or, without one, a first ensemble with its ranges and observations."""
    names = ["ensemble.nc", "metrics.csv"]
    if design is None:
        names += ["design.csv", "ranges.csv", "observations.nc", "targets.csv"]
    refuse_to_overwrite([Path(folder, name) for name in names])
    settings = _first_design() if design is None else _read_settings(design)
    _write_runs(Path(folder), settings)
    if design is None:
        _write_table(Path(folder, "design.csv"), settings)
        _write_targets(Path(folder))
    return f"Made {count(len(settings), 'run')} of the toy, and wrote {listing(names)} in {folder}."


def _first_design() -> dict[str, dict[str, float]]:
    lower, upper, _ = np.transpose(list(_RANGES.values()))
    rows = qmc.scale(qmc.LatinHypercube(len(_RANGES), rng=0).random(_RUNS), lower, upper).round(4)
    return {f"r{k:02d}": dict(zip(_RANGES, row, strict=True)) for k, row in enumerate(rows.tolist(), 1)}


def _read_settings(path: str) -> dict[str, dict[str, float]]:
    table, ids = with_run_ids(read_table(path, [RUN_NAMES]), [])
    names = [name for name in TRUTH if table.find(name) is not None]
    if not names:
        raise NroyError(f"{path} has none of the toy's parameters. Give any of {listing(TRUTH, len(TRUTH))}.")
    rows = table.numbers(names).tolist()
    return {run: dict(zip(names, row, strict=True)) for run, row in zip(ids, rows, strict=True)}


def _write_runs(folder: Path, settings: Mapping[str, dict[str, float]]) -> None:
    maps, metrics = [], {}
    for run, setting in settings.items():
        full = TRUTH | setting
        maps.append(surface_temperature(full))
        warmer = surface_temperature(full | {"olr_offset": full["olr_offset"] - _DOUBLED_CO2})
        metrics[run] = _metrics(maps[-1]) | {"warming": _mean(warmer - maps[-1])}
    record = _on_grid("run lat lon", np.array(maps))
    record.add("run", "run", list(settings))
    write_record(folder / "ensemble.nc", record)
    _write_table(folder / "metrics.csv", metrics)


def _write_targets(folder: Path) -> None:
    """The errors of the two numbers and the width of the range are made up, like the rest."""
    world = surface_temperature(_WORLD)
    observed = world + observation_noise(np.random.default_rng(0))
    write_record(folder / "observations.nc", _on_grid("lat lon", observed))
    known = {name: round(value, 1) for name, value in _metrics(world).items()}
    frozen = round(known["frozen_area"])
    targets = [
        ("metric", "value", "sigma", "min", "max"),
        ("global_mean", known["global_mean"], 0.3, "", ""),
        ("equator_to_pole", known["equator_to_pole"], 1, "", ""),
        ("frozen_area", "", "", frozen - 1, frozen + 1),
    ]
    write_bytes(folder / "targets.csv", csv_bytes(targets))
    ranges = [("parameter", "min", "max", "default"), *((name, *row) for name, row in _RANGES.items())]
    write_bytes(folder / "ranges.csv", csv_bytes(ranges))


def _metrics(temperature: np.ndarray) -> dict[str, float]:
    """In K, K and percent of the globe."""
    return {
        "global_mean": _mean(temperature),
        "equator_to_pole": float(temperature[abs(LAT) < 10].mean() - temperature[LAT > 70].mean()),
        "frozen_area": 100 * _mean(temperature < _FROZEN),
    }


def _mean(field: np.ndarray) -> float:
    return float(np.average(field.mean(1), weights=np.cos(np.radians(LAT))))


def _on_grid(dims: str, temperature: np.ndarray) -> Record:
    record = Record()
    record.add("lat", "lat", LAT, units="degrees_north")
    record.add("lon", "lon", LON, units="degrees_east")
    record.add("tas", dims, temperature, units="K", long_name="surface air temperature")
    return record


def _write_table(path: Path, rows: Mapping[str, Mapping[str, float]]) -> None:
    header = ("run", *next(iter(rows.values())))
    write_bytes(path, csv_bytes([header, *((run, *row.values()) for run, row in rows.items())]))
