"""The sparse route against the dense one, on a mesh of 5,000 cells."""

import numpy as np
import pandas as pd
import xarray as xr

from nroy import Match

from common import print_table
from scaling import made_up

CELLS, POINTS = 5000, 20_000


def term(kernel, km, sigma=0.5):
    return {"sigma": sigma, "kernel": kernel, "length": {"km": km}, "nugget": 0.05}


ERRORS = {
    "Matern 3/2, 500 km": [term("matern32", 500)],
    "Matern 5/2, 2,000 km": [term("matern52", 2000)],
    "Gaussian, 500 km, plus exponential, 3,000 km": [term("gaussian", 500), term("exponential", 3000, 1)],
}


def main():
    x, values, coords, dims = made_up(mesh=CELLS, parameters=6)
    names, rng = list("abcdef"), np.random.default_rng(1)
    runs = xr.DataArray(values[:-1], coords | {"run": np.arange(len(x) - 1)}, ("run", *dims), "tas")
    points = pd.DataFrame(rng.random((POINTS, len(names))), columns=names)

    def judged(terms, edition, sparse_above):
        return Match(
            pd.DataFrame(x[:-1], columns=names).rename_axis("run"),
            runs,
            xr.DataArray(values[-1], coords, dims, "tas"),
            parameters={name: {"min": 0, "max": 1} for name in names},
            error={"observation": terms, "sparse_above": sparse_above},
            edition=edition,
        ).evaluate(points)

    rows = []
    for name, terms in ERRORS.items():
        for edition in (1, 2):
            dense, sparse = judged(terms, edition, CELLS), judged(terms, edition, 0)
            error = np.abs(sparse.tas_coefficient_implausibility / dense.tas_coefficient_implausibility - 1)
            rows.append(
                [
                    name,
                    edition,
                    f"{dense.nroy.values.mean():.1%}",
                    f"{sparse.nroy.values.mean():.1%}",
                    f"{np.mean(dense.nroy.values == sparse.nroy.values):.2%}",
                    f"{np.median(error):.2%}, {np.max(error.values):.1%}",
                ]
            )
    print_table(
        [
            "error",
            "edition",
            "left: dense",
            "sparse",
            "same verdict",
            "error in C: median, most",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
