"""One field matched in memory, from xarray objects: the workflow's mathematics without its files."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from nroy.api.results import Results, discarded_vectors
from nroy.config.study import DEFAULT, StudyConfig
from nroy.diagnostics.fields import fit_summary
from nroy.diagnostics.judging import Criterion, matcher_for, observed_anew
from nroy.diagnostics.ranges import FittedMetric, judged_as_range, match_ranges
from nroy.diagnostics.rmse import measure_rmse, rmse_limits
from nroy.errors import NroyError, listing
from nroy.findings import about_field
from nroy.maths.basis.vectors import Basis, BasisSettings, Projection
from nroy.maths.covariance.solvers import Solver, solver_for
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.regressors import Regressors
from nroy.maths.matching.likelihood import POOL
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.sampling.rejection import box_points
from nroy.maths.space import Space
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
from nroy.storage.data_file import TRAINING
from nroy.storage.files import plain
from nroy.storage.rmse import RmseRecord

Observed = xr.DataArray | xr.Dataset | float | Mapping[str, float]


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


def _stated(observations: Observed) -> dict[str, Any] | None:
    """As a configuration gives a number or a range."""
    if isinstance(observations, Mapping) and not isinstance(observations, xr.Dataset):
        return dict(observations)
    return {"value": float(observations)} if isinstance(observations, Real) else None


class Match(Results):
    """History matching of one field.

    design        a DataFrame or mapping, with a `run` column and one for each parameter
    ensemble      the field, with a `run` dimension; its name starts the names of the results
    observations  the field as observed; for a scalar also a number, or a range as {"min": ..., "max": ...}
    regressor     any scikit-learn regressor whose `predict` takes `return_std`, in place of RobustGaSP
    observed      the observations' own `select`, `variable` or `units`

    `parameters`, `error`, `edition` and any `options` (a field's other keys) are as in a configuration.
    `summary` holds the field's entries of summary.json that need no sampling.
    """

    def __init__(
        self,
        design: Any,
        ensemble: xr.DataArray | xr.Dataset,
        observations: Observed,
        *,
        parameters: Mapping[str, Mapping[str, Any]] | str,
        error: Mapping[str, Any] | None = None,
        edition: int = 1,
        bound: str | None = None,
        level: float = 0.995,
        regressor: Any = None,
        seed: int = 0,
        observed: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._name, self._observed = _field_name(ensemble, options.get("variable")), dict(observed or {})
        self._raw: dict[str, Any] = {
            "edition": edition,
            "seed": seed,
            "parameters": parameters if isinstance(parameters, str) else dict(parameters),
            "waves": [{"design": "the design"}],
            "fields": options | ({} if error is None else {"error": dict(error)}),
            "matching": {"level": level} | ({} if bound is None else {"bound": bound}),
        }
        study = self._configured(observations)
        self._space, field = study.space, self._config
        table, variable = _design(design, study.space), field.variable
        runs = find_runs([in_memory(ensemble, "the ensemble", variable)], table.ids, variable)
        job = IngestJob(
            study.space,
            1,
            {1: WaveRuns("the design")},
            (1,),
            field.extraction,
            field.observations,
            unwarped=field.needs_own_scale(study.settings[DEFAULT, 1].matching.bound),
        )
        self._data = assemble(job, {1: Output(table, runs)}, self._files(observations))
        pool = box_points(seed, 0, POOL, len(study.space))
        self._criterion = Criterion.of(study.settings[DEFAULT, 1].matching, 1, seed, pool)
        self._reduce(BasisSettings(**field.basis.model_dump()))
        reduced, self._chosen = self._reduced, field.emulator.chosen if regressor is None else []
        if regressor is None:
            self._fit = fit_reduced(reduced, field.emulator, seed, study.space.encoding)
        else:
            fitter: Any = partial(Regressors, regressor, study.space.encoding)
            self._fit = fit_field(reduced.x, reduced.whitened, reduced.basis, reduced.settings, fitter, seed)
        self._solvers: list[Solver] = []  # made on first use, and shared with every match that follows
        self._judge_by(self._calibrated())

    def against(self, observations: Observed) -> Self:
        """A match for other observations on the same cells, with the same basis and emulators.

        An error that follows the observations, as `learn` and percentages do, is worked out again.
        """
        other, kind = copy(self), self._config.kind
        other._configured(observations)
        if other._config.kind != kind:
            raise NroyError("a range and observed values cannot replace one another. Start a new match.")
        if kind == "range":
            other._judge_by(other._calibrated())
            return other
        if files := other._files(observations):
            assert self._data.observe is not None
            values = self._data.observe(files)
        else:
            values = observed_value(other._config.observations, self._data.layout, self._config.transform)
        other._data = replace(self._data, observations=values)
        if self._config.error.follows_observations or self._data.warp:
            other._reduce(self._reduced.settings, self._reduced.basis)
            other._judge_by(other._calibrated())
            return other
        projection = other._reobserve()
        matcher = self._campaign.waves[0].fields[self._name]
        other._judge_by(observed_anew(matcher, projection.target, projection.error, self._criterion.pool))
        return other

    def _configured(self, observations: Observed) -> StudyConfig:
        source = _stated(observations) or {"path": "the observations"}
        field = self._raw["fields"] | {"observations": source | self._observed}
        study = make_config(self._raw | {"fields": {self._name: field}})
        self._config = study.settings[DEFAULT, 1].fields[self._name]
        return study

    def _files(self, observations: Any) -> RunFiles | None:
        if _stated(observations):
            return None
        variable = self._config.observations.variable or self._config.variable
        return RunFiles((in_memory(observations, "the observations", variable),))

    def _reduce(self, settings: BasisSettings, basis: Basis | None = None) -> None:
        field, data = self._config, self._data
        self._reduced, self._maps = reduce_field(
            data,
            data.rows(TRAINING),
            field.error,
            field.extraction,
            settings,
            self._criterion.level,
            basis=basis,
        )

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

    def _calibrated(self) -> FieldMatcher:
        criterion, name = self._criterion, self._name
        if not judged_as_range(self._config, self._data.details):
            return matcher_for(self._reduced, self._fit, criterion)
        fitted = {name: FittedMetric(self._reduced, self._fit, self._maps)}
        return match_ranges(
            fitted, {name: self._config}, 1 - criterion.level, criterion.pool, criterion.seed
        )[name][0]

    def _judge_by(self, matcher: FieldMatcher) -> None:
        reduced, level = self._reduced, self._criterion.level
        rmse = measure_rmse(
            self._config, matcher, self._fit, self._maps, self._data, reduced.rows, self._space, level
        )
        self._campaign = Campaign(
            (WaveMatcher({self._name: matcher}, limits=rmse_limits({self._name: rmse})),)
        )
        about = fit_summary(reduced, matcher, level, self._chosen, rmse.record)
        findings = about_field(self._name, reduced.details["warnings"])
        texts = [finding.text for finding in findings]
        self.summary: dict[str, Any] = plain({**about, "warnings": texts, "findings": findings})

    def _field(self, name: str) -> tuple[Maps, np.ndarray]:
        return self._maps, discarded_vectors(self._reduced, self._data.runs[self._reduced.rows])

    def _rmse(self, name: str) -> tuple[Maps, RmseRecord | None]:
        return self._maps, self.summary["rmse"]
