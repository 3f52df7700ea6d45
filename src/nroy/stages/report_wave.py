"""Report: the verdict first, then what a tuning meeting asks next."""

from concurrent.futures import ThreadPoolExecutor

from nroy.report import page, verdict
from nroy.report.results import Figures, Wave
from nroy.report.sections import best, emulators, explore, next_wave, outputs, parameters
from nroy.stages.jobs import ReportJob
from nroy.storage.files import read_json


def report_wave(job: ReportJob, threads: int = 1) -> None:
    folder, wave = job.folder, Wave(job.folder)
    with ThreadPoolExecutor(threads) as pool:
        figures = Figures(folder, pool)
        sections = [_verdict(wave)]
        sections += [
            each.section(wave, figures) for each in (best, outputs, parameters, emulators, next_wave)
        ]
        sections.append(explore.section(wave))
        figures.finish()
    sections += [each for name in job.extras for each in read_json(folder.file(f"{name}.json"))["sections"]]
    title = f"History matching, wave {folder.wave}" + f", scenario {folder.scenario}" * (
        folder.scenario != "default"
    )
    page.write_page(folder.file("report.html"), title, verdict.headline(wave.summary), sections)


def _verdict(wave: Wave) -> page.Block:
    summary = wave.summary
    low, high = summary["nroy_fraction_interval"]
    method = " and, as too few of them passed, by subset simulation" * (summary["sampler"] != "rejection")
    size = (
        f"lies between {verdict.share(low)} and {verdict.share(high)} (95% confidence)" if low else "is empty"
    )
    return page.section(
        "Verdict",
        *map(page.text, verdict.findings(summary)),
        page.text(verdict.trust(summary)),
        page.warnings(summary["warnings"]),
        page.text(verdict.next_step(summary, "next_design.csv", "best.csv"), "step"),
        page.text(
            "A setting is ruled out when its emulated outputs are further from the observations than the"
            " errors"
            " and the emulators' own uncertainty can explain. What is left is Not Ruled Out Yet (NROY),"
            " which is"
            f" not to say that it is good. It {size}, judging by {summary['samples']:,} random"
            f" settings{method}.",
            "note",
        ),
        anchor="verdict",
    )
