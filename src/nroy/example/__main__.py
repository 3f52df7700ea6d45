"""The toy as a simulator: `python -m nroy.example PARAMETERS.json OUTPUT.nc`."""

import json
import sys
from pathlib import Path

from nroy.example.model import TRUTH, surface_temperature, write_temperature

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    given = json.loads(Path(sys.argv[1]).read_bytes())
    if unknown := set(given) - set(TRUTH):
        sys.exit(f"The toy has no parameter {', '.join(sorted(unknown))}. It has {', '.join(TRUTH)}.")
    write_temperature(sys.argv[2], surface_temperature(TRUTH | given))
