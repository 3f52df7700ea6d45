"""The toy as a simulator: `python -m nroy.example PARAMETERS.json OUTPUT.nc`."""

import json
import sys
from pathlib import Path

import numpy as np

from nroy.example.model import LAT, LON, TRUTH, surface_temperature
from nroy.storage.netcdf import Record, write_record


def write_temperature(path: str, values: np.ndarray) -> None:
    record = Record()
    record.add("lat", "lat", LAT, units="degrees_north")
    record.add("lon", "lon", LON, units="degrees_east")
    record.add("tas", "lat lon", values, units="K", standard_name="air_temperature")
    write_record(path, record)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    given = json.loads(Path(sys.argv[1]).read_bytes())
    if unknown := set(given) - set(TRUTH):
        sys.exit(f"The toy has no parameter {', '.join(sorted(unknown))}. It has {', '.join(TRUTH)}.")
    write_temperature(sys.argv[2], surface_temperature(TRUTH | given))
