"""From a field's `error` section to the terms of W."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nroy import geometry
from nroy.config.error_terms import Error, Sigma, Term, share_in
from nroy.config.fields import Extraction
from nroy.errors import NroyError, listing
from nroy.grid import Coordinate, Grid, Layout
from nroy.maths.covariance.learning import Direction, Discrepancy, Variability
from nroy.maths.covariance.terms import Covariance, Distance, KernelTerm
from nroy.reading.grids import coordinates, selection
from nroy.reading.grids.remarks import describe_cell

_MOST_LABELS = 24  # more names than this along an axis are taken as unrelated: a judgement

# How far a transformed value y moves for a relative change in the value itself: |dy / d log z|.
_PER_SHARE: dict[str | None, Callable[[np.ndarray], np.ndarray]] = {
    None: np.abs,
    "log": np.ones_like,
    "log10": lambda y: np.full_like(y, 1 / math.log(10)),
    "sqrt": lambda y: y / 2,
    "logit": lambda y: 1 + np.exp(y),
}


def build_covariance(
    error: Error,
    layout: Layout,
    extraction: Extraction,
    observations: np.ndarray | None = None,
    discrepancy: Discrepancy | None = None,
    variability: Variability | None = None,
) -> Covariance:
    """W: the stated terms, and the learnt ones that are given.

    A percentage needs the `observations`, after any transform.
    """
    stated = _stated_covariance(error, layout, extraction, observations)
    learnt = [each.term(directions_of(layout), error.factor) for each in (variability, discrepancy) if each]
    return replace(stated, scaled=(*stated.scaled, *learnt))


def _stated_covariance(
    error: Error, layout: Layout, extraction: Extraction, observations: np.ndarray | None
) -> Covariance:
    """The terms stay apart, since their structure decides how W is solved."""
    scaled, matrices, roots = [], [], []
    grid = _regular_longitudes(layout.grid)
    for kind in ("observation", "discrepancy"):
        for term in (term for term in getattr(error, kind) if term.stated):
            try:
                if term.sigma:
                    sigma = _sigma(term.sigma, layout, extraction, observations) * error.factor
                    scaled.append(
                        KernelTerm(sigma, term.kernel or "", _distances(term, grid, layout.mask), term.nugget)
                    )
                    continue
                from nroy.reading.errors import files  # it loads xarray, which most jobs never need

                if term.matrix:
                    matrices.append(files.read_matrix(term, layout) * error.factor**2)
                else:
                    roots.append(files.read_samples(term, layout, extraction) * error.factor)
            except NroyError as problem:
                raise NroyError(f"error.{kind}: {problem}") from None
    lat, lon = grid.axis_with_role("lat"), grid.axis_with_role("lon")
    zonal = (
        (grid.dims.index(lat.dims[0]), grid.dims.index(lon.dims[0]))
        if lat and lon and _even(lon, 1e-9)
        else None
    )
    covariance = Covariance(
        layout.mask, tuple(scaled), tuple(matrices), tuple(roots), zonal, error.dense_limit
    )
    relative = any(term.sigma.relative for term in error.terms if term.sigma)
    if observations is not None and relative and not error.estimated:
        _refuse_share_of_zero(covariance, _PER_SHARE[extraction.transform](observations), layout)
    return covariance


def _refuse_share_of_zero(covariance: Covariance, whole: np.ndarray, layout: Layout) -> None:
    """W would be singular, and the solver's own message could not name the cause."""
    empty = np.flatnonzero(layout.mask)[(whole == 0) & (covariance.variance() <= 0)]
    if len(empty):
        cells = ""
        if layout.grid.dims:
            cells = f" at {len(empty):,} of its cells, first at {describe_cell(layout.grid, empty[0])}"
        raise NroyError(
            f"error: sigma is a percentage of the observed value, which is 0{cells}. That leaves no error at"
            " all. Give sigma as a number, or add a floor as a second term: [{sigma: 15%}, {sigma: 0.1}]."
        )


def directions_of(layout: Layout) -> list[Direction]:
    """The lengths that a learnt discrepancy has: one in km across a mesh, and one along every other axis."""
    grid, found = _regular_longitudes(layout.grid), []

    def distance(key: str, on: Grid) -> Distance:
        return _distances(Term(sigma=Sigma(value=1), kernel="matern32", length={key: 1}), on, layout.mask)[0]

    if grid.scattered() and (across := distance("km", grid)).axes:
        found.append(Direction("km", "km", across, "surface"))
    for axis, (dim, size) in enumerate(zip(grid.dims, grid.shape, strict=True)):
        if size == 1 or any(axis in each.distance.axes for each in found):
            continue
        name = grid.label(dim) or dim
        coord = grid.coords.get(name)
        if coord is not None and coord.values.dtype.kind == "U":
            if size <= _MOST_LABELS:  # at the corners of a simplex, each is 1 from all the others
                found.append(Direction(name, "", Distance((axis,), np.eye(size) / math.sqrt(2)), "labels"))
        elif coord is None or not np.isfinite(coord.values).all():
            found.append(Direction(dim, "cells", Distance((axis,), np.arange(float(size))[:, None])))
        else:
            along = distance(name, grid)
            units = "degrees" if coord.role in ("lat", "lon") else coord.units.partition(" since ")[0]
            found.append(Direction(name, units, along, "circle" if along.places.shape[1] == 2 else "line"))
    return found


def _even(lon: Coordinate, tolerance: float) -> bool:
    """Whether the longitudes are evenly spaced, to within so many degrees."""
    values = geometry.unwrapped(lon.values)
    return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= tolerance)


def _regular_longitudes(grid: Grid) -> Grid:
    """Undo single-precision rounding of evenly spaced longitudes, which would hide their structure."""
    lon = grid.axis_with_role("lon")
    if lon is None or not _even(lon, 1e-4):
        return grid
    values = geometry.unwrapped(lon.values)
    step = (values[-1] - values[0]) / (len(values) - 1)
    if abs(abs(step) * len(values) - 360) < 1e-3:
        step = math.copysign(360 / len(values), step)
    even = replace(lon, values=values[0] + step * np.arange(len(values)))
    return replace(grid, coords=grid.coords | {grid.with_role("lon") or "": even})


def _sigma(
    sigma: Sigma, layout: Layout, extraction: Extraction, observations: np.ndarray | None
) -> np.ndarray:
    """At the cells in use, on the transformed scale. Later regions overwrite earlier ones."""
    grid = layout.grid

    def amount(value: float | str) -> np.ndarray:
        if not isinstance(value, str):
            return np.full(grid.shape, value)
        if observations is None or not np.isfinite(observations).all():
            raise NroyError(
                f"sigma: {value} is a share of the observed value, and there is none. Give a number."
            )
        return share_in(value) * layout.on_grid(_PER_SHARE[extraction.transform](observations))

    if sigma.value is None:
        from nroy.reading.errors import files  # as above

        values = files.read_sigma_map(sigma, layout, extraction, observations)
    else:
        values = amount(sigma.value)
    for region in sigma.regions:
        inside = np.ones(grid.shape, bool)
        for key, selector in region.where.items():
            time = grid.with_role("time")
            if key.lower() in selection.CALENDAR_PARTS and time and coordinates.lookup(grid, key) is None:
                coord = grid.coords[time]
                hit = selection.by_calendar(coord, key.lower(), selector)
            else:
                coord = _coordinate(grid, key, "regions")
                hit = selection.chosen(coord, selector, key)
            inside &= replace(grid, coords={key: Coordinate(coord.dims, hit)}).per_cell(key)
        values = np.where(inside, amount(region.value), values)
    values = values[layout.mask]
    if bad := int(np.sum(~(values >= 0))):
        raise NroyError(
            f"{sigma.path} is missing or negative at {bad:,} cells in use. Fill them, or cover them with"
            " `regions`."
        )
    return values


def _coordinate(grid: Grid, key: str, purpose: str) -> Coordinate:
    """A dimension that has no coordinate is counted in cells."""
    name = coordinates.require(grid, key, purpose)
    return grid.coords.get(name) or Coordinate((name,), np.arange(float(grid.shape[grid.dims.index(name)])))


def _distances(term: Term, grid: Grid, mask: np.ndarray) -> tuple[Distance, ...]:
    """For each of the term's lengths, the cells' places in units of it."""
    distances: list[Distance] = []
    used: list[Coordinate] = []
    for key, length in (term.length or {}).items():
        if key == "km" and not grid.with_role("lat"):
            raise NroyError(
                "a length in km needs latitudes, and the field has none. Give a length per coordinate."
            )
        keys = [name for role in ("lat", "lon") if (name := grid.with_role(role))] if key == "km" else [key]
        coords = [_coordinate(grid, each, "length") for each in keys]
        if any(coord is other for coord in coords for other in used):
            raise NroyError(
                f"length: {key} covers a coordinate that already has a length. Give each one once."
            )
        used += coords
        if coords[0].values.dtype.kind == "U":
            raise NroyError(f"length: {key} holds names, which have no distance. Leave it out.")
        flat = replace(grid, coords=dict(zip(keys, coords, strict=True)))
        flat = flat.without(set(grid.dims) - {dim for coord in coords for dim in coord.dims})
        axes = tuple(grid.dims.index(dim) for dim in flat.dims)
        values = [flat.per_cell(each) for each in keys]
        if key == "km":
            places = geometry.EARTH_RADIUS_KM * geometry.on_sphere(
                values[0], values[1] if len(values) > 1 else np.zeros_like(values[0])
            )
        elif coords[0].role == "lon" and term.wrap and geometry.is_global(values[0]):
            places = np.degrees(geometry.on_sphere(np.zeros_like(values[0]), values[0])[..., :2])
        else:
            places = (geometry.unwrapped(values[0]) if coords[0].role == "lon" else values[0])[..., None]
        if np.any(~np.isfinite(places).all(-1) & mask.any(tuple(set(range(mask.ndim)) - set(axes)))):
            raise NroyError(
                f"length: {listing(keys)} is missing at cells in use. Fill it in the ensemble's file."
            )
        distances.append(Distance(axes, np.nan_to_num(places) / length))
    return tuple(distances)
