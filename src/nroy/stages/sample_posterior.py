"""Probabilistic calibration inside NROY space, under the exact likelihood of the wave's fields."""

import math
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from nroy.diagnostics.fields import FieldSummary
from nroy.errors import listing
from nroy.execution.parallel import thread_map
from nroy.findings import Finding
from nroy.maths.matching.density import GAUSSIAN
from nroy.maths.matching.likelihood import NOISE_SCALES
from nroy.maths.matching.matchers import Campaign
from nroy.maths.sampling.posterior import Posterior, draw_posterior
from nroy.maths.space import Space
from nroy.report import page
from nroy.report.drawing import save
from nroy.report.space_figures import marginals_figure
from nroy.report.verdict import interval
from nroy.stages.jobs import PosteriorJob
from nroy.storage.basis_file import Reduced, read_reduced
from nroy.storage.files import read_json, write_json
from nroy.storage.folders import WaveFolder
from nroy.storage.netcdf import Record, read_record, write_record
from nroy.storage.predictions import category_legend
from nroy.storage.waves import read_campaign

FEW_DRAWS = 200  # with fewer in effect, five or less lie beyond each end of a 95% interval


class Marginal(TypedDict):
    """One parameter's posterior. For a category, the numbers are places in its list."""

    lower_95: float
    median: float
    upper_95: float
    mean: float
    sd: float
    best: float
    effective_sample_size: float
    values: NotRequired[dict[str, float]]  # the share of each category


def log_likelihood(campaign: Campaign, points: np.ndarray) -> np.ndarray:
    """Less `log_constant`. Each field's has the wave's power on it; outside NROY space it is minus infinity.

    Where the discrepancy is learnt, its size along the basis is unknown, and is averaged over.
    """
    values, inside, wave = np.full(len(points), -np.inf), campaign.keeps(points), campaign.waves[-1]
    values[inside] = 0
    for name, field in wave.fields.items():
        mixture = NOISE_SCALES if field.is_learnt else GAUSSIAN
        values[inside] -= wave.power(name) * field.deviance(points[inside], mixture) / 2
    return values


def log_constant(reduced: Reduced) -> float | None:
    """The part of a field's log-likelihood that no parameter changes; None if W was solved by iteration."""
    if reduced.details["log_determinant"] is None:
        return None
    log_size = reduced.details["log_determinant"] + reduced.projection().log_enlargement
    return -(reduced.whitened.cells * math.log(2 * math.pi) + log_size) / 2


def sample_posterior(job: PosteriorJob, threads: int = 1) -> None:
    """Writes the draws, their figure, and posterior.json with the report's section."""
    folder = job.folder
    summary, record = read_json(folder.summary), Record()
    Path(folder.file("posterior")).mkdir(exist_ok=True)
    if summary["status"] == "empty":
        result: dict[str, object] = {"status": "empty"}
        blocks = [page.text("NROY space is empty, so there is no posterior.")]
    else:
        result, blocks = _sample(folder, summary, record, threads)
    write_record(folder.file("posterior.nc"), record)
    write_json(folder.file("posterior.json"), result | {"sections": [page.section("Posterior", *blocks)]})


def _sample(
    folder: WaveFolder, summary: dict[str, Any], record: Record, threads: int
) -> tuple[dict[str, object], list[page.Block]]:
    """posterior.json's entries and the section's blocks. The draws are added to `record`."""
    space, campaign = Space.from_dict(summary["ranges"]), read_campaign([*folder.earlier, folder])
    uniform = read_record(folder.samples)["nroy_parameters"]
    unit, fields = space.to_unit(uniform), summary["fields"]
    learnt = [name for name, about in fields.items() if about.get("learnt")]
    with thread_map(threads, "Sampling the posterior") as mapper:
        posterior = draw_posterior(
            lambda points: log_likelihood(campaign, points) + space.log_prior(points),
            unit[campaign.keeps(unit)],
            summary["seed"],
            mapper,
        )
    constants = {
        name: log_constant(read_reduced(folder.file(name, "basis.nc")))
        for name in fields
        if "range" not in fields[name]
    }
    constant = sum(campaign.waves[-1].power(name) * (each or 0) for name, each in constants.items())
    draws, best = space.from_unit(posterior.points), space.from_unit(posterior.best)
    record.add("parameter", "parameter", space.names)
    record.add(
        "parameters", "draw parameter", draws, long_name="equally weighted draws", **category_legend(space)
    )
    record.add(
        "log_likelihood", "draw", posterior.log_likelihood - space.log_prior(posterior.points) + constant
    )
    parameters, findings = _marginals(space, posterior), _findings(posterior, fields)
    warnings = [finding.text for finding in findings]
    marks = {"most likely": best} | (
        {"truth": space.row(summary["truth"]["parameters"])} if summary["truth"] else {}
    )
    save(marginals_figure(space, draws, uniform, marks), folder.file("posterior", "marginals.png"))
    rows = [_row(space, name, about) for name, about in parameters.items()]
    averaged = (
        f" For {listing(learnt)} it averages over how much of the learnt discrepancy looks like a change of"
        " parameters, which nobody can know."
    )
    blocks = [
        page.text(
            "NROY space says which settings are possible; the posterior weighs them by how well they match."
            " It takes the errors and the emulators' variances at their word, with no allowance for"
            " overconfidence, and treats fields as independent"
            + (
                ", except that a repeat counts once and learnt biases are partly shared."
                if summary.get("together")
                else "."
            )
            + (averaged if learnt else "")
        ),
        page.warnings(warnings),
        page.table(
            f"From {len(draws):,} draws.",
            ["Parameter", "Most likely", "Median", "95% interval", "Effective sample size"],
            rows,
        ),
        page.image(
            "posterior", "marginals.png", caption="Each parameter's posterior, over its spread in NROY space."
        ),
    ]
    result = {
        "status": "ok",
        "draws": len(draws),
        "effective_sample_size": posterior.effective_size.min(),
        "best_log_likelihood": posterior.best_log_likelihood - space.log_prior(posterior.best) + constant,
        "log_likelihood_is_normalised": None not in constants.values(),
        "best": space.setting(best),
        "parameters": parameters,
        "warnings": warnings,
        "findings": findings,
    }
    return result, blocks


def _marginals(space: Space, posterior: Posterior) -> dict[str, Marginal]:
    """In the user's units."""
    draws, best = space.from_unit(posterior.points), space.from_unit(posterior.best)
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    marginals = {
        name: Marginal(
            lower_95=lower[j],
            median=median[j],
            upper_95=upper[j],
            mean=draws[:, j].mean(),
            sd=draws[:, j].std(),
            best=best[j],
            effective_sample_size=posterior.effective_size[j],
        )
        for j, name in enumerate(space.names)
    }
    for name, shares in space.category_shares(draws).items():
        marginals[name]["values"] = shares
    return marginals


def _findings(posterior: Posterior, fields: dict[str, FieldSummary]) -> list[Finding]:
    """Reasons not to trust the draws."""
    findings = []
    if (least := posterior.effective_size.min()) < FEW_DRAWS:
        text = (
            f"The draws are worth only about {least:.0f} independent ones. Another wave would make the"
            " posterior easier to sample."
        )
        findings.append(Finding("few_posterior_draws", text))
    if terminal := [name for name, about in fields.items() if about["terminal"]]:
        text = (
            f"{listing(terminal)} is in the terminal case: the likelihood's errors are too small, so the"
            " posterior is too narrow. Allow for the model's bias with `error: {discrepancy: learn}`."
        )
        findings.append(Finding("narrow_posterior", text))
    return findings


def _row(space: Space, name: str, about: Marginal) -> list[Any]:
    """Of the report's table. A category has shares in place of a median and an interval."""
    spread: list[str | float]
    if shares := about.get("values"):
        spread = ["", listing(f"{value} {share:.0%}" for value, share in shares.items())]
    else:
        log = space.log[space.names.index(name)]
        spread = [about["median"], interval(about["lower_95"], about["upper_95"], log)]
    best = space.value(name, about["best"])
    return [name, str(best) if shares else best, *spread, round(about["effective_sample_size"])]
