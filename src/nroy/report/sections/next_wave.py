"""Whether another wave is worth its cost, how to run it, and the campaign so far."""

import json
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from nroy.errors import listing
from nroy.maths.covariance.learning import FEWEST_CELLS
from nroy.report import page, verdict
from nroy.report.results import Wave
from nroy.report.sections.common import Figures
from nroy.report.wording import count, number, share

if TYPE_CHECKING:
    from nroy.diagnostics.campaign import Result


def section(wave: Wave, figures: Figures) -> page.Block:
    summary, folder = wave.summary, wave.folder
    blocks = [page.text(summary["next_step"]["text"], "step")]
    blocks += _reopening(wave) if summary["status"] == "empty" else _how_to_run(wave)
    where = "" if folder.scenario == "default" else f" --scenario {shlex.quote(folder.scenario)}"
    where += "" if folder.results == "results" else f" --results {shlex.quote(folder.results)}"
    blocks += [
        page.text("To judge settings of your own, listed in a table like a design:"),
        page.command(f"nroy evaluate settings.csv --output verdict.nc --wave {folder.wave}{where}"),
    ]
    return page.section("Next", *blocks, *_campaign(wave, figures), anchor="next")


def _how_to_run(wave: Wave) -> list[page.Block]:
    """Folded away if the advice is against it."""
    folder, action = wave.folder, wave.summary["next_step"]["action"]
    design = Path(folder.file("next_design.csv"))
    if not (runs := len(design.read_bytes().splitlines()) - 1):
        return []
    output = f"wave{folder.wave + 1}/{{run}}.nc" if wave.gridded else f"wave{folder.wave + 1}.csv"
    blocks = [
        page.text(
            f"The next wave costs {count(runs, 'run')}. Make them at the rows of next_design.csv, keeping"
            " their ids, and add this under `waves` in the configuration, with the path of their output:"
        ),
        page.command(f"- design: {_yaml(design.as_posix())}\n  ensemble: {_yaml(output)}"),
        page.text(f"If nroy runs your model, as a `simulator`, add `- {{runs: {runs}}}` instead. Then:"),
        page.command("snakemake --cores 2"),
    ]
    return (
        blocks
        if action in ("another_wave", "longer_runs")
        else [page.fold("If you want another wave all the same", *blocks)]
    )


def _yaml(words: str) -> str:
    return words if re.fullmatch(r"[A-Za-z][\w./-]*", words) else json.dumps(words, ensure_ascii=False)


def _reopening(wave: Wave) -> list[page.Block]:
    """For the fields that emptied the space, if learning their discrepancy is still to be tried."""
    blamed = wave.summary.get("advice", {}).get("fields") or wave.outputs
    lines = [
        f"  {_yaml(name)}:\n    error: {{discrepancy: learn}}"
        for name, output in wave.outputs.items()
        if name in blamed and output.about["cells"] >= FEWEST_CELLS and not output.about.get("learnt")
    ]
    if not lines or wave.summary["next_step"]["action"] == "fix_runs":
        return []
    return [
        page.text(
            "To have the discrepancy learnt, set this in the configuration, beside any `observation` error:"
        ),
        page.command("\n".join(["fields:", *lines])),
        page.command("snakemake --cores 2"),
    ]


def _progress(wave: Wave) -> page.Block:
    """The numbers of the figure of that name."""

    def measured(result: "Result | None") -> str | None:
        if not result:
            return None
        return (
            f"{verdict.with_error(result['misfit'], result['error'])} ({count(len(result['runs']), 'run')})"
        )

    rows = [
        [
            row["wave"],
            row["runs"],
            row["best_run"] and f"{number(row['best_run']['misfit'], 4)} ({row['best_run']['run']})",
            row["forecast"] and verdict.with_error(row["forecast"]["misfit"], row["forecast"]["sd"]),
            measured(row["result"]),
            measured(row["default"]),
        ]
        for row in wave.progress
    ]
    default = "The default gave" if any(row["default"] for row in wave.progress) else None
    header = ["Wave", "Runs spent", "Best real run", "Forecast for the last best setting", "It gave", default]
    caption = f"The {verdict.misfit_name(wave.summary)}. A forecast has the sd of one run." if rows else ""
    return page.table(caption, header, rows)


def _campaign(wave: Wave, figures: Figures) -> list[page.Block]:
    """From wave 2: what the runs have bought, and what each wave left."""
    if len(wave.campaign) < 2:
        return []
    summaries = [each.summary for each in wave.campaign]
    judged = [kind for kind in ("default", "truth") if wave.summary.get(kind)]
    rows = [
        [
            each["wave"],
            each["runs"],
            listing(each["fields"], 4),
            share(each["nroy_fraction"]),
            share(min(1, each["nroy_fraction"] / each["previous_fraction"]))
            if each["previous_fraction"]
            else None,
            *(("kept" if each[kind]["nroy"] else "ruled out") if each.get(kind) else None for kind in judged),
            share(each.get("campaign_level", each["level"])),
            len(each["warnings"]),
        ]
        for each in summaries
    ]
    header = [
        "Wave",
        "Runs",
        "Outputs",
        "Space left",
        "Of the wave before",
        *map(str.title, judged),
        "Level so far",
        "Warnings",
    ]
    return [
        page.heading("The campaign so far"),
        *figures.show("progress"),
        _progress(wave),
        page.table(
            "A setting is kept only if every wave keeps it. The level is how often the true setting"
            " survives.",
            header,
            rows,
        ),
        *figures.show("campaign"),
    ]
