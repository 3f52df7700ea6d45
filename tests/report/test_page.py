"""The page of a two-wave study with outputs and parameters of every kind, read as text and in a browser."""

import base64
import contextlib
import copy
import io
import json
import re
import shutil
import tarfile
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy.stats import qmc

from nroy import Study
from nroy.commands import cli
from nroy.errors import NroyError
from nroy.report import verdict, wording
from nroy.report.catalogue import draw_figure, figure_names
from nroy.report.drawing import SIGNED, pixels
from nroy.report.results import Wave
from nroy.report.sections import best as best_section
from nroy.report.sections import explore
from nroy.report.sections.common import Figures
from nroy.storage.folders import WaveFolder
from nroy.storage.waves import read_campaign

import helpers

pytestmark = pytest.mark.slow

HOSTILE = "</script><i>n"
MAP = "<b>t$a^s$"
PARAMETERS = {
    "a": {"min": 0, "max": 1, "default": 0.4},
    "b": {"min": 1, "max": 100, "scale": "log", "default": 8},
    "c": {"min": -2, "max": 2, "default": 0.3},
    HOSTILE: {"min": 1, "max": 4, "type": "integer", "default": 2},
    "scheme": {"values": ["old", "<u>new", "other"], "default": "old"},
    "solar": {"value": 1361},
}
TRUTH = helpers.TRUTH | {HOSTILE: 3, "scheme": "<u>new"}
ANCHORS = ["verdict", "best", "outputs", "parameters", "emulators", "next", "explore"]


def model(p):
    years, new = np.arange(20.0), p["scheme"] == "<u>new"
    ripple = 0.02 * np.sin(1e3 * p["a"] + years)
    trend = p["c"] * years / 10 + 0.3 * p[HOSTILE] * np.cos(years) + 0.5 * new * np.sin(years / 3) + ripple
    fields = xr.Dataset(
        {"tas": helpers.model(p["a"], p["b"], p["c"]), "trend": ("year", trend)}, {"year": years}
    )
    metrics = {
        "balance": 3 * p["a"] + 0.3 * p["c"] + ripple[0],
        "carbon": np.exp(3 * p["a"] - p["c"]) + ripple[1],
    }
    return fields, metrics | {"warming": 2 + p["c"] + 0.5 * new + ripple[2]}


def simulate(design, name):
    """The first run of each wave crashes."""
    fields, metrics = zip(*map(model, design.to_dict("records")[1:]), strict=True)
    ids = xr.DataArray(list(design.run[1:]), dims="run", name="run")
    xr.concat(fields, ids).to_netcdf(f"{name}.nc")
    pd.DataFrame(metrics).assign(run=ids.values).to_csv(f"{name}.csv", index=False)
    return [f"{name}.nc", f"{name}.csv"]


def wave(name, runs, shrink=1.0):
    """Runs in a box about the truth."""
    x = qmc.LatinHypercube(5, rng=runs).random(runs)
    x[:, :3] = shrink * x[:, :3] + (1 - shrink) * np.array([0.62, 0.39, 0.675])
    design = pd.DataFrame({"run": [f"{name}-{k}" for k in range(runs)], "a": x[:, 0], "b": 100 ** x[:, 1]})
    design["c"], design[HOSTILE] = 4 * x[:, 2] - 2, 1 + (4 * x[:, 3]).astype(int)
    design["scheme"] = np.take(PARAMETERS["scheme"]["values"], (3 * x[:, 4]).astype(int))
    design.to_csv(f"{name}_design.csv", index=False)
    return {"design": f"{name}_design.csv", "ensemble": simulate(design, name)}


def first_wave(**settings):
    observed = model(TRUTH)[0].assign(tas=helpers.observations())
    observed.to_netcdf("obs.nc")
    error = {"observation": {"sigma": 1.5}}
    return {
        "parameters": PARAMETERS,
        "truth": TRUTH,
        "waves": [wave("first", 40)],
        "fields": {
            MAP: {"variable": "tas", "observations": "obs.nc", "error": error, "rmse_at_most": 0.9},
            "trend": {"observations": "obs.nc", "error": error},
            "balance": {"observations": 2.07, "error": {"observation": {"sigma": 0.3}}},
            "carbon": {"observations": {"min": 1, "max": 8}},
            "flux": {"variable": "carbon", "observations": 3.2, "error": {"observation": {"sigma": 3}}},
            "warming": {"match": False},
        },
        "matching": {"samples": 20000},
        "next_design": {"runs": 12},
    } | settings


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Two waves in edition 2. The second has independent emulators of the series."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("campaign")):
        content = first_wave(edition=2)
        content["fields"][MAP]["error"] = {"discrepancy": "learn"}
        second = wave("second", 30, 0.7)
        content["waves"].append(second | {"fields": {"trend": {"emulator": {"covariance": "independent"}}}})
        helpers.run_stages(content, report=True)
    return WaveFolder(str(folder / "results"), "default", 2)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """One wave in edition 1, under the paper's bound, with a linear mean and one output tolerated."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("paper")):
        content = first_wave(matching={"samples": 20000, "bound": "field", "tolerate": 1})
        content["fields"][MAP] |= {"emulator": {"mean": "linear"}, "rmse_at_most": "default"}
        helpers.run_stages(content, report=True)
    return WaveFolder(str(folder / "results"), "default", 1)


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    """Two waves in edition 3, with a constraint, a formula, and a part of the box that has no runs."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("latest")):
        content = first_wave(edition=3, constraints=["rest > 0.3 or c < 0"])
        content["parameters"] = PARAMETERS | {
            "c": {"min": -2, "max": 4, "default": 0.3, "label": "Cloud cover", "units": "okta"},
            "rest": {"formula": f"sqrt(1.5 - a) - `{HOSTILE}` / 5 + solar / 1e4"},
        }
        content["fields"][MAP] |= {"error": {"discrepancy": "learn"}, "label": "Air temperature"}
        content["waves"].append(wave("second", 30, 0.7))
        helpers.run_stages(content, report=True)
    return WaveFolder(str(folder / "results"), "default", 2)


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.sections, self.hidden = set(), [], {}, False
        self.feed(Path(folder.file("report.html")).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.hidden = tag in ("script", "style")
        self.links += [value for key, value in attrs if key in ("src", "href")]
        if tag == "section":
            self.sections[dict(attrs)["id"]] = ""

    def handle_data(self, data):
        if self.sections and not self.hidden:
            self.sections[list(self.sections)[-1]] += data + " "


@pytest.fixture(scope="module")
def browser(unavailable):
    from playwright.sync_api import sync_playwright

    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or unavailable("Chromium is not installed")
    )
    quiet = [
        f"--disable-{each}" for each in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a copy of a page, with nothing beside it. It must ask for nothing, and log nothing."""
    events, pages = [], []

    def open_page(folder, **options):
        pages.append(page := browser.new_page(**options))
        address = Path(shutil.copy(folder.file("report.html"), tmp_path)).as_uri()
        page.on(
            "request",
            lambda request: request.url.startswith((address, "data:")) or events.append(request.url),
        )
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(error.message))
        page.goto(address)
        if options.get("java_script_enabled", True):
            page.wait_for_selector("#live-verdict[data-score]")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not events


def test_it_answers_under_its_anchors_and_names_stay_text(campaign):
    page, summary = Page(campaign), json.loads(Path(campaign.summary).read_text())
    assert list(page.sections) == ANCHORS and not page.tags & {"b", "i", "u"}
    assert all(link.startswith(("data:", "#")) for link in page.links)
    expected = {
        "verdict": [
            "The default setting is",
            "The known true setting is kept",
            "warming is predicted to be",
            "was learnt",
        ],
        "best": [
            MAP,
            HOSTILE,
            "solar = 1361",
            wording.number(summary["best"]["fields"][MAP]["rmse"], 4),
            "1 to 8",
        ],
        "outputs": [
            "figures/metrics.png",
            "figures/trend_match.png",
            "Predicted and never matched",
            "kept from an earlier wave",
        ],
        "parameters": ["Total effects", "warming", "<u>new", "2 of 70 runs failed"],
        "emulators": ["figures/trend_truncation.png", "Chosen by cross-validation"],
        "next": ["12 runs", "wave2/next_design.csv", "The campaign so far"],
    }
    assert not [
        words for anchor, own in expected.items() for words in own if words not in page.sections[anchor]
    ]
    text = " ".join(page.sections.values())
    assert not re.search(r"\b1 cells|\bnan\b|\bNone\b|np\.float", text)
    named = set(re.findall(r"figures/(\S+\.png)", text))
    assert named == {path.name for path in (campaign.path / "figures").iterdir()} and len(named) > 12


def test_any_figure_can_be_drawn_again_by_the_name_of_its_file(campaign, tmp_path):
    assert set(figure_names(campaign)) == {path.stem for path in (campaign.path / "figures").iterdir()}
    for name in ("pairs.png", f"{MAP}_best"):
        figure = draw_figure(campaign, name)
        stored = Image.open(campaign.file("figures", f"{name.removesuffix('.png')}.png"))
        np.testing.assert_array_equal(pixels(figure), stored)
        figure.savefig(tmp_path / "figure.pdf")
    with pytest.raises(NroyError, match=r"no figure 'pears'.*pairs"):
        draw_figure(campaign, "pears")


@pytest.mark.parametrize("stored", [1, 2])
def test_figures_are_drawn_from_results_of_earlier_formats(stored, tmp_path):
    with tarfile.open(helpers.ROOT / f"tests/data/format{stored}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = WaveFolder(str(tmp_path / "results"), "default", 2)
    names = figure_names(folder)
    assert {"pairs", "metrics", "campaign", "tas_match", "tas_vectors"} <= set(names)
    assert all(draw_figure(folder, name).axes for name in names)


def test_total_effects_are_those_of_the_model(paper):
    """`balance` is 3 a + 0.3 c, whose terms' variances are as 9 to 1.44."""
    outputs = Wave(paper).outputs
    np.testing.assert_allclose(outputs["balance"].effects, [9 / 10.44, 0, 1.44 / 10.44, 0, 0], atol=0.03)
    years = np.arange(20.0)
    variances = [0, 0, np.sum((years / 10) ** 2) * 16 / 12, np.sum((0.3 * np.cos(years)) ** 2) * 15 / 12]
    np.testing.assert_allclose(outputs["trend"].effects[:4], variances / np.sum(variances), atol=0.05)


def tables(block):
    """Every table under a block, as its caption and its rows by their first cell."""
    if "rows" in block:
        rows = [
            [cell.get("text") if isinstance(cell, dict) else cell for cell in row] for row in block["rows"]
        ]
        yield block["caption"], {row[0]: dict(zip(block["header"], row, strict=True)) for row in rows}
    for inner in block.get("blocks", ()):
        yield from tables(inner)


def test_what_each_change_buys_is_what_evaluate_says(latest):
    """A parameter with a small share of the variance was once said to hardly matter, whatever it bought."""
    wave = Wave(latest)
    figures = Figures(wave)
    figures.drawings = {}
    found = dict(tables(best_section.section(wave, figures)))
    (bought,) = (rows for caption, rows in found.items() if caption.startswith("What each change buys"))
    best, default = (
        {name: wave.summary[kind]["parameters"][name] for name in TRUTH} for kind in ("best", "default")
    )
    settings = pd.DataFrame([default, best, *(best | {name: default[name]} for name in TRUTH)])
    judged = Study(latest.results).evaluate(settings)
    rmse, chance = judged["trend_rmse"].values, judged["carbon_probability"].values
    shown = [float(bought[name]["trend"].rstrip("%")) for name in TRUTH]
    np.testing.assert_allclose(shown, 100 * (rmse[1] - rmse[2:]) / rmse[0], atol=0.051)
    assert min(shown) < -10
    shown = [float(bought[name]["carbon"]) for name in TRUTH]
    np.testing.assert_allclose(shown, 100 * (chance[1] - chance[2:]), atol=0.051)


@pytest.mark.parametrize("study", ["campaign", "paper", "latest"])
def test_the_verdict_leads_with_the_one_decision_in_plain_words(study, request):
    folder = request.getfixturevalue(study)
    summary, sections = Wave(folder).summary, Page(folder).sections
    text, lines = " ".join(sections.values()), verdict.terminal_lines(summary, folder, brief=False)
    order = [
        verdict.headline(summary),
        "first row of best.csv",
        summary["next_step"]["text"],
        "not ruled out yet",
    ]
    for words in (sections["verdict"], "\n".join(lines)):
        places = [words.index(each) for each in order]
        assert places == sorted(places)
    assert not re.search(r"VarMSE|subset simulation|hardly matter|Row \d|best matches|an rmse_at_most", text)
    assert "The best setting need not lie in yellow" in sections["parameters"]
    assert all(each["label"] in sections["best"] for each in summary["best"]["tradeoffs"]["candidates"])
    assert wording.percent(summary["fields"][MAP]["skill"]["r2"]) in sections["emulators"]
    runs = pd.concat(map(pd.read_csv, Path(folder.results).parent.glob("[fs][ie]*[td].csv")))
    named = set(re.findall(r"(?:first|second)-\d+", sections["best"].partition("Every range is met by")[2]))
    assert named and named <= set(runs.run[runs.carbon.between(1, 8)])


def test_a_range_is_worded_by_its_chance(latest):
    """Its distance outside the range once made every change look like a loss."""
    wave, points = Wave(latest), np.random.default_rng(0).random((30, 5))
    values = wave.space.from_unit(wave.space.snap(points))
    table = pd.DataFrame([wave.space.setting(row) for row in values])[list(TRUTH)]
    expected = Study(latest.results).evaluate(table, coefficients=False)["carbon_probability"]
    chances = wave.chances(values)
    assert list(chances) == ["carbon"] and np.ptp(chances["carbon"]) > 0.9
    np.testing.assert_allclose(chances["carbon"], expected, atol=1e-9)


def test_the_headline_is_in_sigmas_only_where_a_ratio_of_rmses_would_mislead(latest):
    summary = copy.deepcopy(Wave(latest).summary)
    summary["best"] |= {"by": "likelihood", "misfit": 1.25, "default_misfit": 4.0}
    assert "miss the observations by 1.25 sigma, against the default's 4." in verdict.headline(summary)
    for name in ("balance", "flux"):
        summary["best"]["fields"][name]["weight"] = 0
    assert "less RMSE than the default" in verdict.headline(summary)
    assert "1.25 sigma" in verdict.decision(summary)[0]


@pytest.mark.parametrize(
    ("gave", "error", "words"),
    [
        (0.95, 0.01, "the gain is confirmed."),
        (0.98, 0.01, "the gain cannot yet be told from weather."),
        (1.01, 0.01, "the runs show no gain."),
        (0.95, None, "The default's 2 runs gave 1."),
    ],
)
def test_a_gain_is_confirmed_only_beyond_the_weather(latest, gave, error, words):
    summary = copy.deepcopy(Wave(latest).summary)
    summary["best"] |= {"by": "rmse", "misfit": gave, "default_misfit": 1.0, "weather_sd": 0.014}
    summary["campaign"][-1] |= {
        "forecast": {"misfit": 0.96, "sd": 0.02},
        "result": {"misfit": gave, "error": error, "runs": ["a", "b"]},
        "default": {"misfit": 1.0, "error": error, "runs": ["c", "d"]},
    }
    first, *_, last = verdict.decision(summary)
    assert last.endswith(words) and "Weather alone moves a run's RMSE by 1.4% of the default's" in first
    assert ("one run could not show this gain" in first) == (gave == 0.98)
    summary["best"]["best_run"] |= {"run": "a", "as_good": True}
    crashed, other = summary["failures"]["failed"][-1], summary["best"]
    assert verdict.decision(summary, [other])[-1] == last and "Run a," in str(
        verdict.decision(summary, [other])
    )
    lines = verdict.decision(summary, [other | {"parameters": crashed["parameters"]}])
    assert lines[-1].endswith("Another 1 failed, so nothing is confirmed.") and "Run a," not in str(lines)


def test_a_safe_candidate_and_a_good_run_are_named_only_if_there_are_any(latest):
    summary = copy.deepcopy(Wave(latest).summary)
    candidates, run = summary["best"]["tradeoffs"]["candidates"], summary["best"]["best_run"]
    for wanted in (False, True):
        for each in candidates:
            each["beats_default"] = wanted and each is candidates[2]
        run["as_good"] = wanted
        words = " ".join(verdict.decision(summary))
        assert (f"“{candidates[2]['label']}”, in row {candidates[2]['row']}" in words) == wanted
        assert (f"Run {run['run']}, which is already made" in words) == wanted


def test_warnings_are_ranked_by_kind_and_never_by_wording():
    kinds = ["poor_emulators", "poor_emulators", "relearnt", "blown_up"]
    findings = [{"kind": kind, "text": f"Much the same {k}.", "field": None} for k, kind in enumerate(kinds)]
    summary = {"findings": findings, "warnings": [], "fields": {"a": {}}, "unmatched": {}}
    assert [text[-2] for text in verdict.ranked_warnings(summary)] == ["3", "0", "2", "1"]


def test_a_change_reads_the_same_in_best_and_in_explore(latest, visit):
    page, fields = visit(latest), Wave(latest).summary["best"]["fields"]
    live = page.inner_text("tr[data-field=trend] .change")
    assert live == wording.change(fields["trend"]["rmse"] / fields["trend"]["default_rmse"])
    assert live in page.inner_text("#best") and live in page.inner_text("#verdict")


def shown(page):
    """The setting in the controls, and all that the page says of it."""
    return page.evaluate(
        """() => ({
          setting: [...document.querySelectorAll(".slider")].map((each) => each.children[1].value),
          verdict: document.getElementById("live-verdict").textContent,
          score: +document.getElementById("live-verdict").dataset.score,
          rmse: Object.fromEntries([...document.querySelectorAll("tr[data-rmse]")].map(
            (row) => [row.dataset.field, [+row.dataset.rmse, +row.querySelector(".rmse").textContent]])),
        })"""
    )


@pytest.mark.parametrize("study", ["campaign", "paper", "latest"])
def test_the_sliders_agree_with_nroy_evaluate(study, request, visit, here):
    folder, rng, seen = request.getfixturevalue(study), np.random.default_rng(0), []
    page = visit(folder)
    for trial in range(8):
        page.get_by_role("button", name="Truth" if trial % 2 else "Middle").click()
        for slider in page.locator("#sliders [type=range]").all():
            slider.press(
                rng.choice(
                    ["PageUp", "PageDown", "ArrowLeft", "ArrowRight", "End"], p=[0.2, 0.2, 0.25, 0.25, 0.1]
                )
            )
        if trial % 3 == 0:
            page.locator("#sliders select").select_option(index=trial % 2 + trial // 4)
        seen.append(shown(page))
    page.get_by_role("button", name="Truth").click()
    page.locator("#value0").fill("0.61")
    page.locator("#value0").press("Enter")
    seen.append(shown(page))
    assert seen[-1]["setting"] == ["0.61", "6", "0.7", "3", "<u>new"]
    pd.DataFrame([each["setting"] for each in seen], columns=list(TRUTH)).to_csv("settings.csv", index=False)
    assert cli.main(["evaluate", "settings.csv", "--output", "verdict.nc", "--results", folder.results]) == 0
    found = xr.load_dataset("verdict.nc")
    assert [each["verdict"].startswith("Not ruled out") for each in seen] == list(found.nroy.values)
    assert 0 < found.nroy.sum() < len(seen)
    np.testing.assert_allclose([each["score"] for each in seen], found.score, rtol=1e-4)
    for name, variable in (
        (MAP, f"_{MAP}_rmse"),
        *((name, f"{name}_rmse") for name in ("trend", "balance", "flux")),
    ):
        exact, printed = np.transpose([each["rmse"][name] for each in seen])
        np.testing.assert_allclose(exact, found[variable], rtol=1e-4)
        np.testing.assert_allclose(printed, found[variable], rtol=6e-4)


@pytest.mark.parametrize("study", ["campaign", "paper", "latest"])
def test_each_outputs_score_in_the_page_is_its_bounds(study, request, visit):
    """Across the whole box, where one output's score hides the others' from the verdict."""

    folder = request.getfixturevalue(study)
    space, points = Wave(folder).space, np.random.default_rng(1).random((40, 5))
    found = visit(folder).evaluate(
        "rows => study.waves.map(wave => rows.map(row =>"
        " judgeWave(wave, study.parameters, row).fields.map(each => [each.score, each.limit])))",
        space.from_unit(points).tolist(),
    )
    for matcher, own in zip(read_campaign([*folder.earlier, folder]).waves, np.array(found), strict=True):
        expected = [field.score(points) for field in matcher.fields.values()]
        np.testing.assert_allclose(own[:, :, 0].T, expected, rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(
            own[:, 0, 1], next(iter(matcher.limits.values())).score(points, np.inf), rtol=1e-4
        )


def test_the_page_adds_the_evidence_up_and_knows_constraints_and_gaps(latest, visit):
    space, page = Wave(latest).space, visit(latest)
    near = space.to_unit(space.row(TRUTH)) + np.random.default_rng(3).normal(0, 0.06, (60, 5))
    points = space.snap(np.vstack([near.clip(0, 1), np.random.default_rng(2).random((100, 5))]))
    found = page.evaluate(
        """rows => rows.map(row => ({...derive(study, row),
             waves: study.waves.map(wave => judgeWave(wave, study.parameters, row))}))""",
        space.from_unit(points).tolist(),
    )
    allowed = space.allows(points)
    assert [not each["broken"] for each in found] == list(allowed) and not allowed.all()
    rest = [space.setting(row)["rest"] for row in space.from_unit(points)]
    np.testing.assert_allclose([each["derived"][0] for each in found], rest, rtol=1e-12)
    for k, matcher in enumerate(read_campaign([*latest.earlier, latest]).waves):
        judged, own = matcher.coverage.judges(points), [each["waves"][k] for each in found]
        scores, expected = np.array([each["score"] for each in own]), matcher.in_detail(points)
        assert ["unjudged" not in each for each in own] == list(judged) and not judged.all()
        np.testing.assert_allclose(scores[allowed], expected.wave[allowed], rtol=1e-4)
        joint = [each["joint"] for each in own if "joint" in each]
        np.testing.assert_allclose(joint, expected.together[judged], rtol=1e-4)
    page.get_by_role("button", name="Truth").click()
    page.get_by_label("Cloud cover (okta)").fill("3.9")
    page.keyboard.press("Enter")
    assert "no runs here" in page.inner_text("#live-verdict")
    page.locator("#value0").fill("1")
    page.locator("#value3").fill("4")
    page.keyboard.press("Enter")
    assert page.inner_text("#live-verdict") == "Not allowed: this setting breaks rest > 0.3 or c < 0."


def test_a_slider_repaints_the_bias_that_nroy_predicts(paper, visit):
    page = visit(paper)
    page.get_by_role("button", name="Truth").click()
    page.locator("#sliders [type=range]").first.press("Home")
    stored = page.evaluate("study.outputs[0].picture")
    painted = page.evaluate("document.querySelector('.live canvas').toDataURL()").partition(",")[2]
    image = np.array(Image.open(io.BytesIO(base64.b64decode(painted))).convert("RGB"))
    frame = np.array(Image.open(io.BytesIO(base64.b64decode(stored["frames"][0]["png"]))).convert("RGBA"))
    setting = pd.DataFrame([TRUTH | {"a": 0}])
    bias = Study(paper.results).predict(setting)[f"_{MAP}_mean"].values[0] - helpers.observations().values
    (left, top, width, height), (low, high) = stored["boxes"][0], stored["frames"][0]["limits"]
    ramp, misses = SIGNED(np.arange(SIGNED.N), bytes=True)[:, :3].astype(int), []
    for (row, column), value in np.ndenumerate(bias[::-1]):
        y, x = top + int((row + 0.5) * height / 8), left + int((column + 0.5) * width / 12)
        step = np.abs(ramp - image[y, x]).sum(1).argmin()
        misses.append(low + (step + 0.5) / len(ramp) * (high - low) - np.clip(value, low, high))
    assert np.mean(frame[2 * top : 2 * (top + height), 2 * left : 2 * (left + width), 3] == 0) > 0.9
    assert np.abs(misses).max() < (high - low) / len(ramp) < np.ptp(bias) / 10


def test_it_reads_without_javascript_on_a_phone_and_in_print(campaign, visit):
    still = visit(campaign, java_script_enabled=False)
    assert (
        "The sliders need JavaScript" in still.inner_text("#explore")
        and still.locator("#best img").first.is_visible()
    )
    phone = visit(campaign, viewport={"width": 390, "height": 800})
    assert phone.evaluate("document.documentElement.scrollWidth") == 390
    assert (
        phone.locator("#best figure").filter(has=phone.locator("[data-tiles]")).first.locator(".tile").count()
        == 4
    )
    assert phone.evaluate("[...document.images].every((image) => image.naturalWidth > 500)")
    phone.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    phone.wait_for_function(
        "[...document.querySelectorAll('.scroll, pre')].every((e) => e.scrollWidth <= e.clientWidth)",
        timeout=5000,
    )
    paged = visit(campaign, viewport={"width": 720, "height": 1000})
    paged.emulate_media(media="print")
    assert (
        paged.evaluate("document.documentElement.scrollWidth") == 720
        and not paged.locator("nav").is_visible()
    )


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_WORK"])
def test_emulators_that_are_too_large_are_left_out_and_it_says_so(paper, monkeypatch, limit):
    monkeypatch.setattr(explore, limit, 5000)
    (block,) = explore.section(Wave(paper))["blocks"]
    assert "too large" in block["text"]
