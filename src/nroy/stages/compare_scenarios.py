"""Scenarios side by side: space left, overlap and parameter ranges."""

from pathlib import Path

from nroy.maths.space import Space
from nroy.report import page
from nroy.report.drawing import save
from nroy.report.sections.common import figure_block
from nroy.report.space_figures import side_by_side_figure
from nroy.report.wording import share
from nroy.stages.jobs import ScenariosJob
from nroy.storage.files import csv_bytes, read_json, write_bytes
from nroy.storage.netcdf import read_record
from nroy.storage.waves import read_campaign

_OVERLAP_POINTS = 5000  # which measure a share to under 1%


def compare_scenarios(job: ScenariosJob, output: str) -> None:
    """`output` is the folder to write in."""
    waves = {each.scenario: each for each in job.folders}
    summaries = {name: read_json(folder.summary) for name, folder in waves.items()}
    campaigns = [read_campaign([*folder.earlier, folder]) for folder in waves.values()]
    space = Space.from_dict(next(iter(summaries.values()))["ranges"])
    rows, shown = [], []
    for name, summary in summaries.items():
        points = space.to_unit(read_record(waves[name].samples)["nroy_parameters"][:_OVERLAP_POINTS])
        overlap = [float(campaign.keeps(points).mean()) if len(points) else None for campaign in campaigns]
        ranges = [
            summary["parameters"][p][end] if len(points) else None
            for p in space.names
            for end in ("min", "max")
        ]
        rows.append(
            [
                name,
                summary["status"],
                summary["nroy_fraction"],
                summary["nroy_fraction_error"],
                *overlap,
                *ranges,
            ]
        )
        shown.append(
            [
                name,
                share(summary["nroy_fraction"]),
                *(None if each is None else f"{each:.0%}" for each in overlap),
                len(summary["warnings"]),
            ]
        )
    header = [
        "scenario",
        "status",
        "nroy_fraction",
        "nroy_fraction_error",
        *(f"kept_by_{name}" for name in waves),
    ]
    write_bytes(
        Path(output, "comparison.csv"),
        csv_bytes([header + [f"{p}_{end}" for p in space.names for end in ("min", "max")], *rows]),
    )
    figure = side_by_side_figure(space, summaries)
    save(figure, Path(output, "comparison.png"))
    blocks = [
        page.table(
            "Space left, and how much of each row's NROY space each scenario keeps too.",
            ["Scenario", "Space left", *(f"Kept by {name}" for name in waves), "Warnings"],
            shown,
        ),
        figure_block(
            figure, "comparison.png", caption="Space left and parameter ranges under each scenario."
        ),
    ]
    page.write_page(
        Path(output, "report.html"),
        f"History matching, wave {job.folders[0].wave}",
        "Scenarios side by side",
        [page.section("", *blocks)],
    )
