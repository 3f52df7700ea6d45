"""One field matched in memory, from xarray objects: the workflow's mathematics without its files."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from nroy.api.results import Results, best_setting, discarded_vectors
from nroy.config.fields import Field
from nroy.config.study import DEFAULT
from nroy.diagnostics.best import tune
from nroy.diagnostics.exploration import Entering, explore
from nroy.diagnostics.failures import failures_among
from nroy.diagnostics.fields import fit_summary
from nroy.diagnostics.judging import observed_anew
from nroy.diagnostics.rmse import measure_rmse, rmse_limits
from nroy.diagnostics.wave import Fitted, Judged, judge_wave
from nroy.errors import NroyError, listing
from nroy.findings import about_field
from nroy.maths.basis.vectors import Basis, BasisSettings, Projection
from nroy.maths.covariance.solvers import Solver, solver_for
from nroy.maths.emulators.folds import Fit, fit_field
from nroy.maths.emulators.regressors import Regressors
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.rejection import STORED
from nroy.maths.space import Encoding, Space, Value
from nroy.reading.configuration import make_config
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.grids.memory import in_memory
from nroy.reading.grids.runs import RunFiles, find_runs
from nroy.reading.stated import observed_value
from nroy.reading.tables.designs import Design, design_in
from nroy.reading.tables.table import Table
from nroy.stages.find_basis import reduce_field
from nroy.stages.fit_emulators import fit_reduced
from nroy.stages.ingest_field import Output, assemble
from nroy.stages.jobs import IngestJob, WaveRuns
from nroy.storage.basis_file import Maps
from nroy.storage.data_file import TRAINING, Data
from nroy.storage.files import plain
from nroy.storage.rmse import RmseRecord

Observed: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | float | Mapping[str, float]


def _field_name(ensemble: xr.DataArray | xr.Dataset, variable: str | None) -> str:
    """A DataArray goes by its own name; a Dataset holds several."""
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


def _stated(observations: Observed) -> dict[str, Any] | None:
    """As a configuration gives a number or a range."""
    if isinstance(observations, Mapping) and not isinstance(observations, xr.Dataset):
        return {str(key): value for key, value in observations.items()}
    return {"value": float(observations)} if isinstance(observations, Real) else None


def _given(**keys: Any) -> dict[str, Any]:
    """What is left out gets its edition's default."""
    return {key: value for key, value in keys.items() if value is not None}


class Match(Results):
    """History matching of one field.

    design        a DataFrame or mapping, with a `run` column and one for each parameter
    ensemble      the field, with a `run` dimension; its name starts the names of the results
    observations  the field as observed, or a DataFrame of stations or times; for a scalar also a number, or
                  a range as {"min": ..., "max": ...}
    regressor     any scikit-learn regressor whose `predict` takes `return_std`, in place of RobustGaSP
    observed      the observations' own `select`, `variable` or `units`
    best_by       a configuration's `best.by`

    The other arguments, and any `options` (a field's other keys), are as in a configuration.
    `summary` holds the field's entries of summary.json that need no sampling.
    """

    summary: dict[str, Any]
    _best: dict[str, Value] | None  # until it is asked for

    def __init__(
        self,
        design: Any,
        ensemble: xr.DataArray | xr.Dataset,
        observations: Observed,
        *,
        parameters: Mapping[str, Mapping[str, Any]] | str | Path,
        constraints: Sequence[str] | str = (),
        error: Mapping[str, Any] | None = None,
        edition: int = 1,
        bound: str | None = None,
        level: float = 0.995,
        samples: int | None = None,
        best_by: str | None = None,
        regressor: Any = None,
        seed: int = 0,
        observed: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._name, self._observed = _field_name(ensemble, options.get("variable")), dict(observed or {})
        if regressor is not None:  # it is fitted to each coefficient alone, so a few vectors must do
            options["emulator"] = {"covariance": "independent", **options.get("emulator", {})}
        self._raw: dict[str, Any] = {
            "edition": edition,
            "seed": seed,
            "parameters": str(parameters) if isinstance(parameters, str | Path) else dict(parameters),
            "constraints": constraints if isinstance(constraints, str) else list(constraints),
            "waves": [{"design": "the design"}],
            "fields": options | _given(error=None if error is None else dict(error)),
            "matching": _given(level=level, bound=bound, samples=samples),
            "best": _given(by=best_by),
        }
        self._space = self._configure(observations)
        self._entering = self._space.sample(seed, STORED)
        self._data = self._ingest(design, ensemble, observations)
        self._reduce(BasisSettings(**self._config.basis.model_dump()))
        self._chosen = self._config.emulator.chosen if regressor is None else []
        self._fit = self._emulate(regressor)
        self._solvers: list[Solver] = []  # made on first use, and shared with every match that follows
        self._adopt(self._judge())

    def __repr__(self) -> str:
        about = self.summary
        return (
            f"<nroy.Match of {self._name}, edition {self._raw['edition']}: {about['runs']:,} runs,"
            f" cells {about['cells']:,}, vectors {about['vectors']}; parameters {listing(self.parameters)}>"
        )

    @property
    def best(self) -> dict[str, Value]:
        """The best setting, by parameter. It is searched for on first use, among `samples` settings."""
        if self._best is None:
            settings, judged = self._settings, self._judged
            whole = Entering(self._entering, fraction=1.0, error=0.0)
            found = explore(self._campaign, whole, settings.matching.samples, settings.seed, 1, {})
            tried = [(1, self._name, self._reduced)]
            failures = failures_among(tried, self._space, settings.seed, settings.best.cautious)
            pool = judged.criterion.pool
            tuning = tune(
                judged.rmse,
                self._campaign,
                self._space,
                found.points,
                pool,
                settings.best,
                settings.seed,
                failures.likely,
                safe=failures.bounds,
            )
            self._best = best_setting(tuning.best)
        return dict(self._best)

    def against(self, observations: Observed) -> Self:
        """A match for other observations on the same cells, with the same basis and emulators.

        An error that follows the observations, as `learn` and percentages do, is worked out again.
        """
        other, field = copy(self), self._config
        other._configure(observations)
        if other._config.kind != field.kind:
            raise NroyError("a range and observed values cannot replace one another. Start a new match.")
        if field.kind == "range":
            other._adopt(other._judge())
            return other
        if files := other._files(observations):
            assert self._data.observe is not None
            values = self._data.observe(files)
        else:
            values = observed_value(other._config.observations, self._data.layout, field.transform)
        other._data = replace(self._data, observations=values)
        # A map of sigmas is carried through a transform at the observed values.
        if field.error.follows_observations or (field.transform and field.error.files) or self._data.warp:
            other._reduce(self._reduced.settings, self._reduced.basis)
            other._adopt(other._judge())
        else:
            other._adopt(other._judge_as_before(other._reobserve()))
        return other

    @property
    def _config(self) -> Field:
        return self._settings.fields[self._name]

    def _configure(self, observations: Observed) -> Space:
        """The arguments are checked as a configuration, so that they get its defaults and messages."""
        source = _stated(observations) or {"path": "the observations"}
        field = self._raw["fields"] | {"observations": source | self._observed}
        study = make_config(self._raw | {"fields": {self._name: field}})
        self._settings = study.settings[DEFAULT, 1]
        return study.space

    def _files(self, observations: Any) -> RunFiles | None:
        """None for a number or a range."""
        if _stated(observations):
            return None
        variable = self._config.observations.variable or self._config.variable
        return RunFiles((in_memory(observations, "the observations", variable),))

    def _ingest(self, design: Any, ensemble: xr.DataArray | xr.Dataset, observations: Observed) -> Data:
        """Objects in memory pass for files, so that they meet the workflow's checks and conversions."""
        field, table = self._config, _design(design, self._space)
        runs = find_runs([in_memory(ensemble, "the ensemble", field.variable)], table.ids, field.variable)
        job = IngestJob(
            self._space,
            1,
            {1: WaveRuns("the design")},
            (1,),
            field.extraction,
            field.observations,
            unwarped=field.needs_own_scale(self._settings.matching.bound),
        )
        return assemble(job, {1: Output(table, runs)}, self._files(observations))

    def _reduce(self, settings: BasisSettings, basis: Basis | None = None) -> None:
        """With the `basis` given, only the errors and the observations' coefficients are new."""
        field, data, level = self._config, self._data, self._settings.matching.field_level(1)
        self._reduced, self._maps = reduce_field(
            data, data.rows(TRAINING), field.error, field.extraction, settings, level, basis=basis
        )

    def _emulate(self, regressor: Any) -> Fit:
        reduced, seed = self._reduced, self._settings.seed
        encoding = Encoding.from_dict(self._data.details["encoding"])
        if regressor is None:
            return fit_reduced(reduced, self._config.emulator, seed, encoding)
        fitter: Any = partial(Regressors, regressor, encoding)
        return fit_field(reduced.x, reduced.whitened, reduced.basis, reduced.settings, fitter, seed)

    def _reobserve(self) -> Projection:
        """W is applied to the new observations alone."""
        data, maps, reduced = self._data, self._maps, self._reduced
        if not self._solvers:
            self._solvers.append(
                solver_for(build_covariance(self._config.error, data.layout, self._config.extraction))
            )
        anomaly = data.observations - maps.mean
        solved = self._solvers[0].solve(anomaly[None])[0]
        along = (data.runs[reduced.rows] - maps.mean) @ solved
        self._reduced = replace(reduced, whitened=reduced.whitened.observing(along, anomaly @ solved))
        projection = self._reduced.projection()
        self._maps = replace(
            maps, observations=data.observations, residual=anomaly - projection.target @ maps.vectors
        )
        return projection

    def _judge(self) -> Judged:
        """As the workflow judges a first wave."""
        fitted = Fitted(self._config, self._reduced, self._fit, lambda: self._maps, lambda: self._data)
        settings = self._settings
        return judge_wave({self._name: fitted}, settings.matching, self._space, settings.seed, self._entering)

    def _judge_as_before(self, projection: Projection) -> Judged:
        """Under the same W no threshold depends on the observations, so none is calibrated again."""
        name, judged, reduced = self._name, self._judged, self._reduced
        criterion = judged.criterion
        matcher = observed_anew(judged.wave.fields[name], projection.target, projection.error, criterion.pool)
        rmse = measure_rmse(
            self._config,
            matcher,
            self._fit,
            self._maps,
            self._data,
            reduced,
            self._space,
            criterion.level,
        )
        return replace(
            judged,
            wave=replace(judged.wave, fields={name: matcher}, limits=rmse_limits({name: rmse})),
            fields={name: replace(judged.fields[name], reduced=reduced, matcher=matcher)},
            rmse={name: rmse},
        )

    def _adopt(self, judged: Judged) -> None:
        """From here on, verdicts and the summary are this wave's."""
        name, reduced = self._name, self._reduced
        self._judged, self._campaign = judged, Campaign((judged.wave,))
        self._best = None
        matcher, rmse = judged.wave.fields[name], judged.rmse[name].record
        about = fit_summary(reduced, matcher, judged.criterion.level, self._chosen, rmse)
        findings = judged.findings + about_field(name, reduced.details["warnings"])
        texts = [finding.text for finding in findings]
        self.summary = plain({**about, "warnings": texts, "findings": findings})

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        return self._maps, discarded_vectors(self._reduced, self._data.runs[self._reduced.rows])

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        return self._maps, self.summary["rmse"]
