"""The small model as a command. It logs each call, and fails where `a` is above its third argument."""

import json
import sys
from pathlib import Path

import numpy as np

from nroy.storage.netcdf import Record, write_record

values = json.loads(Path(sys.argv[1]).read_text())
with Path("calls.txt").open("a") as calls:
    print(json.dumps(values), file=calls)
if values["a"] > float(sys.argv[3]):
    Path(sys.argv[2]).write_text("half")
    sys.exit("blew up")
lat, lon, record = np.linspace(-70, 70, 8), np.arange(12) * 30.0, Record()
y, x = np.radians(lat)[:, None], np.radians(lon)
record.add("lat", "lat", lat)
record.add("lon", "lon", lon)
field = (
    280
    + 3 * values["a"] * np.cos(y)
    + np.log10(values["b"]) * np.sin(x)
    + np.sin(2 * y) * np.sin(values["c"])
)
record.add("tas", "lat lon", field, units="K")
write_record(sys.argv[2], record)
