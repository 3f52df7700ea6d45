"""Probabilistic calibration inside NROY space, under the exact likelihood of the wave's fields."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from nroy.errors import listing
from nroy.execution.parallel import thread_map
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.posterior import draw_posterior
from nroy.maths.space import Space
from nroy.report import page
from nroy.report.space_figures import marginals_figure
from nroy.report.verdict import interval
from nroy.stages.jobs import PosteriorJob
from nroy.storage.basis_file import Reduced, read_reduced
from nroy.storage.files import read_json, write_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import Record, read_record, write_record
from nroy.storage.waves import read_campaign

FEW_DRAWS = 200


def log_likelihood(campaign: Campaign, points: np.ndarray) -> np.ndarray:
    """Less `log_constant`. Fields are taken to be independent; outside NROY space it is minus infinity."""
    values, inside = np.full(len(points), -np.inf), campaign.keeps(points)
    values[inside] = -sum(field.deviance(points[inside]) for field in campaign.waves[-1].fields.values()) / 2
    return values


def log_constant(reduced: Reduced) -> float | None:
    """The part of a field's log-likelihood that no parameter changes; None if W was solved by iteration."""
    if reduced.details["log_determinant"] is None:
        return None
    return (
        -(
            reduced.whitened.cells * math.log(2 * math.pi)
            + reduced.details["log_determinant"]
            + reduced.projection().log_enlargement
        )
        / 2
    )


def sample_posterior(job: PosteriorJob, threads: int = 1) -> None:
    folder = job.folder
    summary, record = read_json(folder.summary), Record()
    Path(folder.file("posterior")).mkdir(exist_ok=True)
    if summary["status"] == "empty":
        result: dict[str, Any] = {"status": "empty"}
        blocks = [page.text("NROY space is empty, so there is no posterior.")]
    else:
        result, blocks = _sample(folder, summary, record, threads)
    write_record(folder.file("posterior.nc"), record)
    write_json(folder.file("posterior.json"), result | {"sections": [page.section("Posterior", *blocks)]})


def _sample(
    folder: WaveFolder, summary: dict[str, Any], record: Record, threads: int
) -> tuple[dict[str, Any], list[page.Block]]:
    space, campaign = Space.from_dict(summary["ranges"]), read_campaign([*folder.earlier, folder])
    uniform = read_record(folder.samples)["nroy_parameters"]
    unit = space.to_unit(uniform)
    with thread_map(threads, "Sampling the posterior") as mapper:
        posterior = draw_posterior(
            lambda points: log_likelihood(campaign, points),
            unit[campaign.keeps(unit)],
            summary["seed"],
            mapper,
        )
    constants = [log_constant(read_reduced(folder.file(name, "basis.nc"))) for name in summary["fields"]]
    constant = sum(filter(None, constants))
    draws, best = space.from_unit(posterior.points), space.from_unit(posterior.best)
    record.add("parameter", "parameter", space.names)
    record.add("parameters", "draw parameter", draws, long_name="equally weighted draws")
    record.add("log_likelihood", "draw", posterior.log_likelihood + constant)
    columns = dict(
        zip(("lower_95", "median", "upper_95"), np.quantile(draws, [0.025, 0.5, 0.975], axis=0), strict=True)
    )
    columns |= {
        "mean": draws.mean(0),
        "sd": draws.std(0),
        "best": best,
        "effective_sample_size": posterior.effective_size,
    }
    warnings = []
    if (least := posterior.effective_size.min()) < FEW_DRAWS:
        warnings.append(
            f"The draws are worth only about {least:.0f} independent ones. Another wave would make the"
            " posterior easier to sample."
        )
    if terminal := [name for name, about in summary["fields"].items() if about["terminal"]]:
        warnings.append(
            f"{listing(terminal)} is in the terminal case: the likelihood's errors are too small, so the"
            " posterior is too narrow."
        )
    marks = {"best": best} | (
        {"truth": space.row(summary["truth"]["parameters"])} if summary["truth"] else {}
    )
    marginals_figure(space, draws, uniform, marks).save(folder.file("posterior", "marginals.png"))
    parameters = {
        name: {key: float(values[j]) for key, values in columns.items()} for j, name in enumerate(space.names)
    }
    rows = [
        [
            name,
            p["best"],
            p["median"],
            interval(p["lower_95"], p["upper_95"], space.log[space.names.index(name)]),
            round(p["effective_sample_size"]),
        ]
        for name, p in parameters.items()
    ]
    blocks = [
        page.text(
            "NROY space says which settings are possible; the posterior weighs them by how well they match."
            " It takes the errors and the emulators' variances at their word, with no allowance for"
            " overconfidence, and treats fields as independent."
        ),
        page.warnings(warnings),
        page.table(
            f"From {len(draws):,} draws.",
            ["Parameter", "Best setting", "Median", "95% interval", "Effective sample size"],
            rows,
        ),
        page.image(
            "posterior", "marginals.png", caption="Each parameter's posterior, over its spread in NROY space."
        ),
    ]
    result = {
        "status": "ok",
        "draws": len(draws),
        "effective_sample_size": least,
        "best_log_likelihood": posterior.best_log_likelihood + constant,
        "log_likelihood_is_normalised": None not in constants,
        "parameters": parameters,
        "warnings": warnings,
    }
    return result, blocks
