"""Whether another wave is worth its cost, how to run it, and the campaign so far."""

import json
import re
import shlex
from pathlib import Path

from nroy.errors import listing
from nroy.report import page, verdict
from nroy.report.results import Wave
from nroy.report.sections.common import Figures
from nroy.report.wording import count, share


def section(wave: Wave, figures: Figures) -> page.Block:
    summary, folder = wave.summary, wave.folder
    blocks = [page.text(verdict.next_step(summary, "next_design.csv", "best.csv"), "step")]
    design = Path(folder.file("next_design.csv"))
    if summary["status"] == "empty":
        blocks += _reopening(wave)
    elif runs := len(design.read_bytes().splitlines()) - 1:
        table = all(each.is_scalar for each in wave.outputs.values())
        output = f"wave{folder.wave + 1}{'.csv' if table else '/{run}.nc'}"
        blocks += [
            page.text(
                f"{'The' if verdict.worth_another_wave(summary) else 'If you do want one, the'} next wave"
                " costs"
                f" {count(runs, 'run')}. Make them at the rows of next_design.csv, keeping their ids,"
                " and"
                " add this under `waves` in the configuration, with the path of their output:"
            ),
            page.command(f"- design: {_yaml(design.as_posix())}\n  ensemble: {_yaml(output)}"),
            page.text(f"If nroy runs your model, as a `simulator`, add `- {{runs: {runs}}}` instead. Then:"),
            page.command("snakemake --cores 2"),
        ]
    where = "" if folder.scenario == "default" else f" --scenario {shlex.quote(folder.scenario)}"
    where += "" if folder.results == "results" else f" --results {shlex.quote(folder.results)}"
    blocks += [
        page.text("To judge settings of your own, listed in a table like a design:"),
        page.command(f"nroy evaluate settings.csv --output verdict.nc --wave {folder.wave}{where}"),
    ]
    return page.section("Next", *blocks, *_campaign(wave, figures), anchor="next")


def _yaml(words: str) -> str:
    return words if re.fullmatch(r"[A-Za-z][\w./-]*", words) else json.dumps(words, ensure_ascii=False)


def _reopening(wave: Wave) -> list[page.Block]:
    lines = [
        f"  {_yaml(name)}:\n    error: {{discrepancy: learn}}" for name in verdict.could_learn(wave.summary)
    ]
    if not lines:
        return []
    return [
        page.text(
            "To have the discrepancy learnt, set this in the configuration, beside any `observation` error:"
        ),
        page.command("\n".join(["fields:", *lines])),
        page.command("snakemake --cores 2"),
    ]


def _campaign(wave: Wave, figures: Figures) -> list[page.Block]:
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
        page.table(
            "A setting is kept only if every wave keeps it. The level is how often the true setting"
            " survives.",
            header,
            rows,
        ),
        *figures.show("campaign"),
    ]
