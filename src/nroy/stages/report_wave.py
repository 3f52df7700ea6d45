"""Report: the verdict first, then what a tuning meeting asks next."""

from contextlib import nullcontext

from nroy.execution.parallel import process_pool
from nroy.report import page, verdict
from nroy.report.results import Wave
from nroy.report.sections import best, emulators, explore, next_wave, opening, outputs, parameters
from nroy.report.sections.common import Figures
from nroy.stages.jobs import ReportJob
from nroy.storage.files import read_json


def report_wave(job: ReportJob, threads: int = 1) -> None:
    """With several threads, figures are saved by other processes while the page is put together."""
    folder, wave = job.folder, Wave(job.folder)
    with process_pool(threads) if threads > 1 else nullcontext() as pool:
        figures = Figures(wave, pool)
        sections = [opening.section(wave)]
        sections += [
            each.section(wave, figures) for each in (best, outputs, parameters, emulators, next_wave)
        ]
        sections.append(explore.section(wave))
        figures.finish()
    sections += [each for name in job.extras for each in read_json(folder.file(f"{name}.json"))["sections"]]
    title = f"History matching, wave {folder.wave}"
    if folder.scenario != "default":
        title += f", scenario {folder.scenario}"
    page.write_page(folder.file("report.html"), title, verdict.headline(wave.summary), sections)
