"""Which dimensions, and which positions along them, mean the same in two files."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
import scipy

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid
from nroy.reading.grids import times
from nroy.reading.grids.coordinates import is_id
from nroy.reading.grids.selection import tolerance

_SAME_PLACE = np.radians(0.01)  # about 1 km, on grids whose cells are not in rows: a judgement


def in_common(grid: Grid, target: Grid) -> tuple[set[str], set[str]]:
    """The dimensions of each that the other has too."""
    theirs, ours = set(grid.horizontal), set(target.horizontal)
    if not (theirs and ours and (grid.scattered() or target.scattered())):
        theirs = ours = set()
    pairs = pair_dims(grid.without(theirs), target.without(ours))
    return theirs | set(pairs.values()), ours | set(pairs)


def pair_dims(grid: Grid, target: Grid) -> dict[str, str]:
    """For each of the target's dimensions, the one of `grid` that means the same."""
    pairs: dict[str, str] = {}
    for dim in target.dims:
        role = target.coords[name].role if (name := target.label(dim)) else ""
        twin = grid.axis_with_role(role) if role else None
        same = [
            *(twin.dims if twin else ()),
            *(each for each in grid.dims if each.casefold() == dim.casefold()),
        ]
        if same and same[0] not in pairs.values():
            pairs[dim] = same[0]
    ours, theirs = (
        [d for d in target.dims if d not in pairs],
        [d for d in grid.dims if d not in pairs.values()],
    )
    for dim, other in product(ours, theirs):  # names differ, but equal labels settle it
        a, b = target.labelling(dim), grid.labelling(other)
        alone = len(ours) == len(theirs) == 1 and a and b and not (a.role and b.role)
        named = alone and labels_along(target, dim) and labels_along(grid, other)
        same_values = alone and a and b and positions(a, b) is not None
        free = dim not in pairs and other not in pairs.values()
        if free and (named or same_values or by_label(target, dim, grid, other) is not None):
            pairs[dim] = other
    return pairs


def labels_along(grid: Grid, dim: str) -> list[Coordinate]:
    """Coordinates that name each position of a dimension, as basins and stations have."""
    if (own := grid.labelling(dim)) and own.role:
        return []
    return [
        coord
        for name, coord in grid.coords.items()
        if coord.dims == (dim,) and (coord.values.dtype.kind == "U" or is_id(name))
        if len(set(label_keys(coord))) == len(coord.values)
    ]


def label_keys(coord: Coordinate) -> list[str]:
    """Labels in a form in which case, separators and leading zeros do not count."""
    if coord.values.dtype.kind != "U":
        return [f"{value:.15g}" for value in coord.values.ravel()]
    words = (text.casefold().replace("_", " ") for text in coord.values.ravel().tolist())
    return [(word.lstrip("0") or "0") if word.isdigit() else word for word in words]


def by_label(target: Grid, dim: str, grid: Grid, other: str) -> np.ndarray | None:
    """Where each of the target's names is along the other's dimension. Text goes before numbers."""
    pairs = list(product(labels_along(target, dim), labels_along(grid, other)))
    texts = [(a, b) for a, b in pairs if a.values.dtype.kind == b.values.dtype.kind == "U"]
    pairs = texts + [(a, b) for a, b in pairs if not texts or not is_count(a)]
    return next((rows for a, b in pairs if (rows := _lookup(a, b)) is not None), None)


def is_count(coord: Coordinate) -> bool:
    """Whether it only numbers the positions, from 0 or 1."""
    values = coord.values
    return values.dtype.kind == "f" and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _lookup(ours: Coordinate, theirs: Coordinate) -> np.ndarray | None:
    """Where each of our labels is among theirs; None if one is not, or if theirs repeat."""
    where = {label: k for k, label in enumerate(label_keys(theirs))}
    rows = np.array([where.get(label, -1) for label in label_keys(ours)])
    return rows if rows.min() >= 0 and len(where) == len(theirs.values) else None


def positions(ours: Coordinate, theirs: Coordinate) -> np.ndarray | None:
    """Where each of our values is among theirs; None if one is not, or if their grid is finer."""
    a, b = ours.values, theirs.values
    same_scale = ours.role != "time" or (ours.units, ours.calendar) == (theirs.units, theirs.calendar)
    if same_scale and a.tolist() == b.tolist():
        return np.arange(len(a))
    if ours.role == "time":
        here, there = times.dates(ours), times.dates(theirs)
        if here and there and times.resolution(here) == (parts := times.resolution(there)):
            a, b = times.labels(here, parts), times.labels(there, parts)
            if ours.climatology or theirs.climatology:
                a, b = (np.array([label.partition("-")[2] for label in each]) for each in (a, b))
            return _lookup(Coordinate((), a), Coordinate((), b)) if len(set(a)) == len(a) else None
        if here or there or theirs.units not in ("", ours.units):
            return None
    if "U" in (a.dtype.kind, b.dtype.kind):
        return _lookup(ours, theirs)
    if ours.role == "lon":
        a = geometry.unwrapped(a)
        seam = a.min() - (360 - np.ptp(a)) / 2
        return positions(replace(ours, values=a, role="lat"), replace(theirs, values=(b - seam) % 360 + seam))
    order = np.argsort(b)
    nearest = np.searchsorted((b[order][1:] + b[order][:-1]) / 2, a)
    if np.any(~(np.abs(b[order][nearest] - a) <= np.minimum(tolerance(a), tolerance(b)[order][nearest]))):
        return None
    return None if ours.role == "lat" and np.ptp(nearest) >= len(a) else order[nearest]


def common_steps(ours: Coordinate, theirs: Coordinate, parts: int) -> np.ndarray | None:
    """Where each of our years, months or days is among theirs, or -1; None if they have none of them."""
    here, there = (times.keys(times.dates(each) or [], parts).tolist() for each in (ours, theirs))
    where = {key: k for k, key in enumerate(there)}
    rows = np.array([where.get(key, -1) for key in here])
    return rows if len(where) == len(there) and rows.max() >= 0 else None


def same_but_for_years(ours: Coordinate, theirs: Coordinate) -> bool:
    """Whether two series have the same steps, a whole number of years apart."""
    here, there = times.dates(ours), times.dates(theirs)
    if not here or not there or len(here) != len(there) or times.resolution(here) != times.resolution(there):
        return False
    apart = (times.stamps(here) - times.stamps(there))[:, : times.resolution(here)]
    return not apart[:, 1:].any() and not np.ptp(apart[:, 0])


def same_cells(grid: Grid, target: Grid) -> np.ndarray:
    """For each cell of a curvilinear or unstructured target, the number of that cell in `grid`, or -1."""
    our_dims, their_dims = target.horizontal, grid.horizontal
    if (
        len(our_dims) == len(their_dims) == 1
        and (rows := by_label(target, our_dims[0], grid, their_dims[0])) is not None
    ):
        return rows
    ours, theirs = unit_vectors(target), unit_vectors(grid)
    numbers = np.arange(theirs[..., 0].size).reshape(theirs.shape[:-1])
    for order in permutations(range(len(their_dims))):
        turned = theirs.transpose(*order, -1)
        if turned.shape == ours.shape and not np.any(np.abs(turned - ours) > _SAME_PLACE):
            return numbers.transpose(order)
    placed, known = np.isfinite(ours).all(-1), np.isfinite(theirs).all(-1)
    cells = np.full(placed.shape, -1)
    if known.any() and (grid.scattered() or numbers.size == placed.size):
        far, nearest = scipy.spatial.KDTree(theirs[known]).query(ours[placed], p=np.inf)
        cells[placed] = np.where(far <= _SAME_PLACE, numbers[known][nearest], -1)
    found = cells[cells >= 0]
    # Only cells whose position the other file leaves unset may go unmatched, and halos repeat but a few.
    if (
        placed.sum() - len(found) > np.sum(~known)
        or len(set(found.tolist())) <= 0.9 * len(found)
        or not len(found)
    ):
        raise NroyError(
            "its cells are not where the ensemble's are, and `regrid` needs rectilinear grids. "
            "Put it on the ensemble's grid with a tool such as CDO or xESMF."
        )
    return cells


def unit_vectors(grid: Grid) -> np.ndarray:
    """Of the cells' centres, (*horizontal shape, 3)."""
    flat = grid.without(set(grid.dims) - set(grid.horizontal))
    return geometry.on_sphere(*(flat.per_cell(grid.with_role(role) or "") for role in ("lat", "lon")))
