"""One field matched in memory, from xarray objects: the workflow's mathematics without its files."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nroy.api.study import Results, discarded_vectors
from nroy.config.study import DEFAULT
from nroy.diagnostics.fields import basis_summary
from nroy.diagnostics.judging import Criterion, matcher_for
from nroy.diagnostics.rmse import measure_rmse, rmse_limits
from nroy.errors import NroyError, listing
from nroy.maths.basis.vectors import BasisSettings
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.regressors import Regressors
from nroy.maths.matching.likelihood import POOL
from nroy.maths.matching.matchers import Campaign, WaveMatcher
from nroy.maths.sampling.rejection import box_points
from nroy.maths.space import Space
from nroy.reading.configuration import make_config
from nroy.reading.grids.memory import in_memory
from nroy.reading.grids.runs import RunFiles, find_runs
from nroy.reading.tables.designs import Design, design_in
from nroy.reading.tables.table import Table
from nroy.stages.find_basis import reduce_field
from nroy.stages.fit_emulators import fit_reduced
from nroy.stages.ingest_field import Output, assemble
from nroy.stages.jobs import IngestJob, WaveRuns
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import TRAINING
from nroy.storage.files import plain
from nroy.storage.rmse import RmseRecord


def _field_name(ensemble: xr.DataArray | xr.Dataset, variable: str | None) -> str:
    if not isinstance(ensemble, xr.Dataset):
        return str(getattr(ensemble, "name", None) or variable or "field")
    if variable is None:
        raise NroyError(f"the ensemble holds {listing(ensemble.data_vars)}. Name the field with variable=.")
    return variable


def _design(design: Any, space: Space) -> Design:
    """Columns in memory are read as a file's are."""
    columns = design.reset_index() if getattr(getattr(design, "index", None), "name", None) else design
    try:
        texts = [[str(cell).strip() for cell in np.asarray(columns[key]).tolist()] for key in columns]
        rows = [list(row) for row in zip(*texts, strict=True)]
    except (TypeError, ValueError, LookupError):
        raise NroyError(
            "the design is not columns of one length. Give a DataFrame, or lists by name."
        ) from None
    return design_in(
        Table("the design", list(map(str, columns)), rows, list(range(2, len(rows) + 2)), ",", False), space
    )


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
        ensemble: xr.DataArray | xr.Dataset,
        observations: xr.DataArray | xr.Dataset,
        *,
        parameters: Mapping[str, Mapping[str, Any]] | str,
        error: Mapping[str, Any],
        edition: int = 1,
        bound: str | None = None,
        level: float = 0.995,
        regressor: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        name = _field_name(ensemble, options.get("variable"))
        observed = {"path": "the observations"} | dict(options.pop("observed", {}))
        study = make_config(
            {
                "edition": edition,
                "seed": seed,
                "parameters": parameters if isinstance(parameters, str) else dict(parameters),
                "waves": [{"design": "the design"}],
                "fields": {name: {"observations": observed, "error": dict(error), **options}},
                "matching": {"level": level} | ({} if bound is None else {"bound": bound}),
            }
        )
        field = study.settings[DEFAULT, 1].fields[name]
        table, variable = _design(design, study.space), field.variable
        output = Output(
            table, find_runs([in_memory(ensemble, "the ensemble", variable)], table.ids, variable)
        )
        data = assemble(
            IngestJob(
                study.space, 1, {1: WaveRuns("the design")}, (1,), field.extraction, field.observations
            ),
            {1: output},
            RunFiles((in_memory(observations, "the observations", field.observations.variable or variable),)),
        )
        settings, rows = BasisSettings(**field.basis.model_dump()), data.rows(TRAINING)
        reduced, self._maps = reduce_field(data, rows, field.error, field.extraction, settings, level)
        if regressor is None:
            fit = fit_reduced(reduced, field.emulator, seed, study.space.encoding)
        else:
            fitter: Any = partial(Regressors, regressor, study.space.encoding)
            fit = fit_field(reduced.x, reduced.whitened, reduced.basis, settings, fitter, seed)
        criterion = Criterion.of(
            study.settings[DEFAULT, 1].matching, 1, seed, box_points(seed, 0, POOL, len(study.space))
        )
        matcher = matcher_for(reduced, fit, criterion)
        rmse = measure_rmse(field, matcher, fit, self._maps, data, rows, study.space, level)
        wave = WaveMatcher({name: matcher}, limits=rmse_limits({name: rmse}))
        self._space, self._campaign = study.space, Campaign((wave,))
        self._discarded = discarded_vectors(reduced, data.runs[rows])
        self.summary: dict[str, Any] = plain(
            basis_summary(reduced, matcher, level)
            | {"rmse": rmse.record, "warnings": reduced.details["warnings"]}
        )

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        return self._maps, self._discarded

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        return self._maps, self.summary["rmse"]
