"""Whether another wave is worth its cost, how to run it, and the campaign so far."""

from __future__ import annotations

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
    if action in ("another_wave", "longer_runs"):
        return blocks
    folded = page.fold("If you want another wave all the same", *blocks)
    if action != "confirm_best":
        return [folded]
    words = (
        "Copy best.csv to confirm.csv, keep its first row, and run that. To have the result set beside the"
        " forecast, add this under `waves`:"
    )
    lines = f"- design: confirm.csv\n  ensemble: {_yaml(output)}\n  include_earlier: all"
    return [page.text(words), page.command(lines), folded]


def _yaml(words: str) -> str:
    return words if re.fullmatch(r"[A-Za-z][\w./-]*", words) else json.dumps(words, ensure_ascii=False)


def _reopening(wave: Wave) -> list[page.Block]:
    """For the fields that emptied the space, if learning their discrepancy is still to be tried."""
    advice = wave.summary.get("advice")
    blamed = (advice and advice["fields"]) or list(wave.outputs)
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

    def measured(result: Result | None) -> str | None:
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


def _campaign_row(wave: Wave, judged: list[str]) -> list[object]:
    """`judged` names the settings whose fate is shown."""
    summary, left, before = wave.summary, wave.summary["nroy_fraction"], wave.summary["previous_fraction"]
    fates = {kind: "kept" if each["nroy"] else "ruled out" for kind, each in wave.judged.items()}
    return [
        summary["wave"],
        summary["runs"],
        listing(summary["fields"], 4),
        share(left),
        share(min(1, left / before)) if before else None,
        *map(fates.get, judged),
        share(summary["campaign_level"]),
        len(summary["warnings"]),
    ]


def _campaign(wave: Wave, figures: Figures) -> list[page.Block]:
    """From wave 2: what the runs have bought, and what each wave left."""
    if len(wave.campaign) < 2:
        return []
    judged = [kind for kind in wave.judged if kind != "best"]
    rows = [_campaign_row(each, judged) for each in wave.campaign]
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
