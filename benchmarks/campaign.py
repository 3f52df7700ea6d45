"""Three waves of the built-in example, for the table of docs/waves.md. About two minutes a seed."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import yaml

from common import ROOT, print_table, snakemake


def main():
    config, rows = yaml.safe_load((ROOT / "config/three_waves.yaml").read_text()), []
    emulator = config["fields"]["temperature"]["emulator"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--covariance", choices=("full", "independent"), default=emulator["covariance"])
    arguments = parser.parse_args()
    emulator["covariance"] = arguments.covariance
    for seed in range(arguments.seeds):
        with tempfile.TemporaryDirectory() as folder:
            run = snakemake(Path(folder), config | {"seed": seed})
            waves = [
                json.loads(path.read_text())
                for path in sorted(Path(folder).glob("results/default/wave*/summary.json"))
            ]
        kept = len(waves) == 3 and waves[-1]["truth"]["nroy"]
        rows.append(
            [
                seed,
                *(f"{wave['nroy_fraction']:.2g}" for wave in waves),
                "kept" if kept else "ruled out",
                f"{run.seconds:.0f}",
                f"{run.peak_mb:.0f}",
            ]
        )
        print(*rows[-1], file=sys.stderr)
    print_table(["seed", "wave 1", "wave 2", "wave 3", "truth", "seconds", "largest job, MB"], rows)


if __name__ == "__main__":
    main()
