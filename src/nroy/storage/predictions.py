"""Verdicts and predicted fields at given points, laid out as NetCDF records."""

from dataclasses import replace

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.limits import memory_available
from nroy.maths.matching.matchers import Campaign, FieldMatcher
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.space import Space
from nroy.maths.warp import sign_limits
from nroy.reading.tables.designs import Design
from nroy.storage.basis_file import Maps
from nroy.storage.netcdf import Record, variable_name
from nroy.storage.rmse import RmseRecord, expected_rmse


def category_legend(space: Space) -> dict[str, str]:
    """Attributes for an array of parameters, in which a category is its place in the list."""
    lists = (
        f"{name}: {', '.join(f'{k} = {each}' for k, each in enumerate(values))}"
        for name, values in space.categories.items()
    )
    return {"categories": "; ".join(lists)} if space.categories else {}


def points_record(space: Space, points: Design) -> Record:
    """The points themselves, which `evaluate` and `predict` both start from."""
    record = Record()
    record.add("parameter", "parameter", space.names)
    record.add("parameters", "point parameter", points.values, **category_legend(space))
    if points.ids:
        record.add("run", "point", points.ids)
    return record


def add_verdicts(record: Record, campaign: Campaign, unit: np.ndarray, coefficients: bool = False) -> None:
    """The campaign's verdict, and what each field of its last wave says, at points of the unit cube."""
    score = campaign.score(unit)
    record.add("nroy", "point", score < 1, long_name="not ruled out by any wave so far")
    record.add("score", "point", score, long_name="smaller is better; below 1 in NROY space")
    for name, field in campaign.waves[-1].fields.items():
        if isinstance(field.bound, RangeBound) and field.bound.observed is not None:
            squares = field.bound.implausibility(field, unit)
            for kind in ("implausibility", "coefficient_implausibility"):
                record.add(variable_name(name, kind), "point", squares)
        elif isinstance(field.bound, RangeBound):
            chance = field.bound.probability(field, unit)
            record.add(variable_name(name, "probability"), "point", chance, long_name="of lying in its range")
        else:
            coefficient = field.coefficient(unit)
            record.add(variable_name(name, "implausibility"), "point", field.error + coefficient)
            record.add(variable_name(name, "coefficient_implausibility"), "point", coefficient)
        if coefficients:
            _add_coefficients(record, name, field, unit)


def _add_coefficients(record: Record, name: str, field: FieldMatcher, unit: np.ndarray) -> None:
    """With their whole covariance only where it is not diagonal."""
    dims = ("point", variable_name(name, "vector"))
    mean, variance = field.predict(unit)
    record.add(variable_name(name, "coefficient_mean"), dims, mean)
    record.add(variable_name(name, "coefficient_variance"), dims, variance)
    if field.emulators.joint:
        _require_memory(mean.size * mean.shape[1], "Use `table`, or `nroy evaluate --no-coefficients`.")
        both = (*dims, variable_name(name, "other_vector"))
        record.add(variable_name(name, "coefficient_covariance"), both, field.emulators.predict_full(unit)[1])


def _require_memory(values: int, cure: str) -> None:
    """Allows for four copies of the doubles on their way to a file, which is a judgement."""
    if (needed := 4 * 8 * values) > memory_available():
        raise NroyError(f"these predictions need about {needed / 1e9:,.1f} GB of memory. {cure}")


def add_rmse(
    record: Record, name: str, field: FieldMatcher, maps: Maps, stored: RmseRecord | None, unit: np.ndarray
) -> None:
    """A metric with a range has no spread beside it."""
    key = variable_name(name, "rmse")
    if isinstance(bound := field.bound, RangeBound):
        meaning = "expected root mean square distance from the range or the observed value"
        record.add(key, "point", bound.miss(field, unit), long_name=meaning, units=maps.units)
        return
    rmse, sd = expected_rmse(field, maps, stored).with_sd(unit)
    record.add(key, "point", rmse, long_name="expected area-weighted RMSE", units=maps.units)
    record.add(f"{key}_sd", "point", sd, long_name="its standard deviation", units=maps.units)


def predict_field(
    field: FieldMatcher,
    maps: Maps,
    discarded: np.ndarray,
    unit: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Mean and sd, (points, cells), and draws, (points, draws, cells), independent between points.

    `discarded` holds the discarded vectors times their sd, whose spread is added; it may have no rows.
    """
    for_each_point = max((2 + draws) * maps.layout.mask.size, len(maps.vectors) ** 2)
    _require_memory(len(unit) * for_each_point, "Ask for fewer points or draws at a time.")
    mean, covariance = field.emulators.predict_full(unit)
    values, axes = np.linalg.eigh(covariance)
    roots = axes.transpose(0, 2, 1) * np.sqrt(np.maximum(values, 0))[:, :, None]
    spread = np.array([np.sum((root @ maps.vectors) ** 2, axis=0) for root in roots])
    result = {"mean": maps.mean + mean @ maps.vectors, "sd": np.sqrt(spread + np.sum(discarded**2, axis=0))}
    if draws:
        wiggle = rng.standard_normal((len(unit), draws, len(maps.vectors))) @ roots @ maps.vectors
        result["draws"] = (
            result["mean"][:, None]
            + wiggle
            + rng.standard_normal((len(unit), draws, len(discarded))) @ discarded
        )
    result["mean"], result["sd"] = maps.warp.moments(result["mean"], result["sd"])
    if draws:
        result["draws"] = maps.warp.inverse(result["draws"])
    if len(maps.mean) == 1:  # as in the summary, a metric has no sign that no run has
        limits = sign_limits(maps.warp.inverse(maps.mean + field.emulators.y @ maps.vectors))
        result |= {key: values.clip(*limits) for key, values in result.items() if key != "sd"}
    return result


def add_prediction(record: Record, name: str, maps: Maps, prediction: dict[str, np.ndarray]) -> None:
    """A grid whose names are taken by something else gets the field's name in front of its own."""
    layout = maps.layout
    if _clashes(record, layout.grid):
        layout = replace(layout, grid=_prefixed(layout.grid, name))
    record.add_grid(layout.grid)
    meanings = {"mean": "mean", "sd": "standard deviation", "draws": "draws"}
    for kind, cells in prediction.items():
        lead = "point draw" if kind == "draws" else "point"
        meaning = f"emulated {meanings[kind]} of {name}"
        record.add_field(variable_name(name, kind), layout, cells, lead, units=maps.units, long_name=meaning)


def _clashes(record: Record, grid: Grid) -> bool:
    """Whether one of the grid's dimensions or coordinates already means something else in the record."""
    own = Record()
    own.add_grid(grid)
    taken: dict[str, int] = {}
    for variable in record.variables.values():
        taken.update(zip(variable.dims, variable.values.shape, strict=True))
    if {"point", "draw"} & set(grid.dims):
        return True
    if any(taken.get(dim, size) != size for dim, size in zip(grid.dims, grid.shape, strict=True)):
        return True
    pairs = ((mine, record.variables[key]) for key, mine in own.variables.items() if key in record)
    return any(
        (a.dims, a.attrs) != (b.dims, b.attrs) or not np.array_equal(a.values, b.values) for a, b in pairs
    )


def _prefixed(grid: Grid, name: str) -> Grid:
    def renamed(dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(variable_name(name, dim) for dim in dims)

    coords = {variable_name(name, key): replace(c, dims=renamed(c.dims)) for key, c in grid.coords.items()}
    return Grid(renamed(grid.dims), grid.shape, coords)
