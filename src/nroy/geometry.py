"""Longitudes, cell edges and positions on the sphere. Angles are in degrees."""

import numpy as np

EARTH_RADIUS_KM = 6371.0


def _gaps(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct longitudes in order round the circle, and the gap after each."""
    around = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    return around, np.diff(around, append=around[0] + 360)


def is_global(longitudes: np.ndarray) -> bool:
    """Whether they go right round: no gap stands out from the others."""
    gaps = np.sort(_gaps(longitudes)[1])
    return len(gaps) > 2 and gaps[-1] <= 1.5 * gaps[-2]


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """The same longitudes without a jump inside the region they cover."""
    if is_global(longitudes):
        return np.unwrap(longitudes, period=360) if longitudes.ndim == 1 else longitudes
    around, gaps = _gaps(longitudes)
    seam = around[gaps.argmax()] + gaps.max() / 2
    turned = (longitudes - seam) % 360 + seam
    return turned - 360 * np.round(np.nanmin(turned - longitudes) / 360)


def edges(centres: np.ndarray) -> np.ndarray:
    """Cell edges halfway between the centres, (cells, 2)."""
    if len(centres) == 1:
        return centres + np.array([[-0.5, 0.5]])
    order = np.argsort(centres)
    line = centres[order]
    middle = (line[1:] + line[:-1]) / 2
    ends = np.concatenate([[2 * line[0] - middle[0]], middle, [2 * line[-1] - middle[-1]]])
    return np.column_stack([ends[:-1], ends[1:]])[np.argsort(order)]


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Unit vectors, (..., 3)."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def band_areas(bounds: np.ndarray) -> np.ndarray:
    """Relative areas of the bands between pairs of latitudes."""
    return np.ptp(np.sin(np.radians(np.clip(bounds, -90, 90))), axis=1)


def widths(bounds: np.ndarray) -> np.ndarray:
    """Degrees between pairs of longitudes, which may lie either side of the seam."""
    spans = np.ptp(bounds, axis=1)
    return np.where((spans > 180) & (spans < 360), 360 - spans, spans)


def mesh_areas(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Relative areas on a curvilinear grid, from the spacing of those centres that are known."""
    centres, steps = on_sphere(lat, lon), []
    for axis in (0, 1):
        gaps = np.diff(centres, axis=axis, prepend=np.nan, append=np.nan)
        before, after = np.delete(gaps, -1, axis), np.delete(gaps, 0, axis)
        steps.append(
            np.where(np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2))
        )
    areas = np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1)
    lone = np.isnan(areas) & np.isfinite(lat + lon)
    return np.where(lone, np.nanmedian(areas), areas) if np.isfinite(areas).any() else np.ones(lat.shape)
