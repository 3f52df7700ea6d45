"""One field matched in memory, from xarray objects: the workflow's mathematics without its files."""

import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nroy.api.study import Results, discarded_vectors
from nroy.config.study import DEFAULT
from nroy.diagnostics.fields import basis_summary
from nroy.errors import NroyError
from nroy.maths.basis.vectors import BasisSettings
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.regressors import Regressors
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.matching.regressor_matcher import RegressorMatcher
from nroy.planning.plan import Plan
from nroy.reading.configuration import make_config
from nroy.stages.find_basis import reduce_field
from nroy.stages.fit_emulators import fit_reduced
from nroy.stages.ingest_field import ingest
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import TRAINING
from nroy.storage.files import csv_bytes, plain


class Match(Results):
    """History matching of one field.

    design        a DataFrame or mapping, with a `run` column and one for each parameter
    ensemble      the field, with a `run` dimension; its name starts the names of the results
    observations  the field as observed
    regressor     any scikit-learn regressor whose `predict` takes `return_std`, in place of RobustGaSP

    `parameters`, `error` and any `options` (`basis`, `emulator`, `select`, `average`, `transform`, `regrid`)
    are as in a configuration. `summary` holds the field's entries of summary.json that need no sampling.
    """

    def __init__(
        self,
        design: Any,
        ensemble: xr.DataArray,
        observations: xr.DataArray,
        *,
        parameters: Mapping[str, Mapping[str, Any]] | str,
        error: Mapping[str, Any],
        bound: str = "calibrated",
        level: float = 0.995,
        regressor: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if not isinstance(ensemble, xr.DataArray) or not isinstance(observations, xr.DataArray):
            raise NroyError(
                "ensemble and observations must be DataArrays. Pick a variable, as in dataset['tas']."
            )
        name = str(ensemble.name or "field")
        with tempfile.TemporaryDirectory() as folder:  # through files, so that they are read as a study's are
            table, runs, observed = (
                str(Path(folder, file)) for file in ("design.csv", "ensemble.nc", "observations.nc")
            )
            columns = (
                design.reset_index() if getattr(getattr(design, "index", None), "name", None) else design
            )
            Path(table).write_bytes(
                csv_bytes(
                    [
                        list(columns),
                        *zip(*(np.asarray(columns[key]).tolist() for key in columns), strict=True),
                    ]
                )
            )
            for array, path in ((ensemble, runs), (observations, observed)):
                array.drop_encoding().to_dataset(name=name).to_netcdf(path)
            raw = {
                "seed": seed,
                "parameters": parameters if isinstance(parameters, str) else dict(parameters),
                "waves": [{"design": table, "ensemble": runs}],
                "fields": {name: {"observations": observed, "error": dict(error), **options}},
                "matching": {"bound": bound, "level": level},
            }
            plan = Plan(make_config(raw))
            data = ingest(
                **{
                    k: v
                    for k, v in plan.ingest(plan.folder(DEFAULT, 1), name).arguments.items()
                    if k != "output"
                }
            )
        field = plan.study.settings[DEFAULT, 1].fields[name]
        settings, rows = BasisSettings(**field.basis.model_dump()), data.rows(TRAINING)
        reduced, self._maps = reduce_field(data, rows, field.error, field.extraction, settings, level)
        if regressor is None:
            fit = fit_reduced(reduced, field.emulator.model_dump(), seed)
        else:
            fitter: Any = partial(Regressors, regressor)
            fit = fit_field(reduced.x, reduced.whitened, reduced.basis, settings, fitter, seed)
        matcher = (FieldMatcher if regressor is None else RegressorMatcher).under(
            bound, level, reduced.whitened, fit, settings, seed
        )
        self._space, self._campaign = plan.study.space, Campaign((WaveMatcher({name: matcher}),))
        self._discarded = discarded_vectors(reduced, data.runs[rows])
        self.summary: dict[str, Any] = plain(
            basis_summary(reduced, matcher, level) | {"warnings": reduced.details["warnings"]}
        )

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        return self._maps, self._discarded
