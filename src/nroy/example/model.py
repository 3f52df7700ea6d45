"""A toy: the steady annual-mean energy balance of a planet's surface, on a 128 x 64 grid.

    sunlight x (1 - albedo(T)) - (A + B T) + cloud and ocean heating + D laplacian(T) - wind . grad(T) = 0

T is at sea level, in degrees Celsius. The output is cooled with height over made-up continents.
"""

import numpy as np

from nroy.storage.netcdf import Record, write_record

LAT = -90 + (np.arange(64) + 0.5) * 180 / 64
LON = np.arange(128) * 360 / 128

TRUTH = {
    "olr_offset": 207.0,  # W m-2 emitted at 0 degC
    "olr_slope": 2.05,  # W m-2 K-1
    "diffusivity": 0.5,  # W m-2 K-1
    "hadley_boost": 1.1,  # extra diffusion in the tropics
    "westerly_wind": 0.9,  # W m-2 K-1 per radian
    "ocean_albedo": 0.262,
    "land_albedo": 0.31,
    "ice_albedo": 0.57,
    "freezing_point": -8.5,  # annual mean at which half the surface is ice
    "stratus_albedo": 0.07,
    "convective_warming": 17.0,  # W m-2
    "ocean_transport": 32.0,  # W m-2
    "lapse_rate": 6.2,  # K km-1
}

# Latitude, longitude, and half-widths in each.
_CONTINENTS = (
    (52, 80, 22, 70),
    (8, 20, 32, 24),
    (48, 260, 22, 34),
    (-15, 300, 28, 16),
    (-25, 135, 12, 20),
    (73, 320, 10, 16),
)
_MOUNTAINS = (
    ((33, 88, 7, 16), 4.0),
    ((42, 250, 14, 7), 2.0),
    ((-20, 290, 20, 4), 3.0),
    ((73, 320, 8, 12), 2.2),
)
_STRATUS = ((-18, 272, 11, 20), (24, 228, 10, 18), (-16, 355, 10, 14))
_CONVECTION = ((0, 135, 12, 40), (-4, 298, 10, 14), (2, 22, 9, 13))
_CURRENTS = (((55, 340, 12, 20), 1.0), ((38, 160, 8, 25), 0.7), ((0, 240, 7, 45), -0.9))


def _blob(lat: float, lon: float, height: float, width: float) -> np.ndarray:
    return np.exp(-(((LAT[:, None] - lat) / height) ** 2) - (((LON - lon + 180) % 360 - 180) / width) ** 2)


def _step(x: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(x)) / 2


def _transport(p: dict[str, float]) -> np.ndarray:
    """For each zonal wavenumber, the matrix over latitudes of B T - D laplacian(T) + wind . grad(T)."""
    lat, step = np.radians(LAT), np.pi / len(LAT)
    faces = (lat[1:] + lat[:-1]) / 2

    def diffusivity(at: np.ndarray) -> np.ndarray:
        return p["diffusivity"] * (1 + p["hadley_boost"] * np.exp(-((at / 0.45) ** 2)))

    difference = np.diff(np.eye(len(lat)), axis=0) / step
    meridional = difference.T * (diffusivity(faces) * np.cos(faces)) @ difference / np.cos(lat)[:, None]
    waves = np.arange(len(LON) // 2 + 1)[:, None]
    wind = p["westerly_wind"] * (np.sin(2 * lat) ** 2 - 0.4 * np.cos(lat) ** 8)
    zonal = (
        p["olr_slope"]
        + 0.25 * diffusivity(lat) * (waves / np.cos(lat)) ** 2
        + 1j * waves * wind / np.cos(lat)
    )
    return meridional + zonal[:, :, None] * np.eye(len(lat))


def surface_temperature(p: dict[str, float]) -> np.ndarray:
    """In kelvin, (lat, lon)."""
    antarctica = _step((-69 - LAT[:, None] + 3 * np.sin(np.radians(LON))) / 3)
    land = np.maximum(_step(8 * np.asarray(sum(_blob(*each) for each in _CONTINENTS) - 0.4)), antarctica)
    height = land * sum(km * _blob(*each) for each, km in _MOUNTAINS) + 2.4 * antarctica
    cooling = p["lapse_rate"] * height
    sunlight = 340.25 * (1 - 0.482 * (3 * np.sin(np.radians(LAT[:, None])) ** 2 - 1) / 2)
    bare = land * p["land_albedo"] + (1 - land) * (
        p["ocean_albedo"] + p["stratus_albedo"] * sum(_blob(*each) for each in _STRATUS)
    )
    area = np.cos(np.radians(LAT[:, None])) * (1 - land)
    currents = sum(sign * _blob(*each) for each, sign in _CURRENTS)
    currents = (1 - land) * (currents - np.sum(area * currents) / area.sum())  # they move heat and add none
    heating = (
        p["convective_warming"] * sum(_blob(*each) for each in _CONVECTION)
        + p["ocean_transport"] * currents
        - p["olr_offset"]
    )
    response = np.linalg.inv(_transport(p))
    temperature = np.full(land.shape, 30.0)  # from a warm start, to the climate with least ice
    for _ in range(500):
        ice = _step((p["freezing_point"] - (temperature - cooling)) / 9)
        absorbed = sunlight * (1 - bare - ice * (p["ice_albedo"] - bare))
        waves = np.fft.rfft(absorbed + heating + p["olr_slope"] * cooling, axis=1).T
        previous, temperature = temperature, np.fft.irfft((response @ waves[:, :, None])[..., 0].T, axis=1)
        if np.abs(temperature - previous).max() < 1e-5:
            break
    return temperature - cooling + 273.15


def observation_noise(rng: np.random.Generator) -> np.ndarray:
    """A draw of the example's error: correlated over 5 degrees, and ten times larger south of 54 S."""
    chords = 360 / np.pi * np.sin(np.radians(LON[:, None] - LON) / 2)
    rows, columns = (np.linalg.cholesky(np.exp(-((gaps / 5) ** 2))) for gaps in (LAT[:, None] - LAT, chords))
    return np.where(LAT[:, None] <= -54, 3.33, 0.333) * (
        rows @ rng.standard_normal((len(LAT), len(LON))) @ columns.T
    )


def write_temperature(path: str, values: np.ndarray) -> None:
    record = Record()
    record.add("lat", "lat", LAT, units="degrees_north")
    record.add("lon", "lon", LON, units="degrees_east")
    record.add("tas", "lat lon", values, units="K", standard_name="air_temperature")
    write_record(path, record)


def write_observations(path: str, seed: int) -> None:
    """The toy at its true setting, plus a draw of the example's stated error."""
    write_temperature(path, surface_temperature(TRUTH) + observation_noise(np.random.default_rng([seed, 8])))
