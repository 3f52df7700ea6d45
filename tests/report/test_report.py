"""The report, and the targets that add to it."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from scipy.stats import multivariate_normal

from nroy import Study
from nroy.maths.space import Space
from nroy.report.space_figures import pairs_figure

import helpers

NAMES = {"a": "<b>x", "b": "a$b_c", "c": r"=$\frac{$"}
FIELD = "<i>t$a^s$</i>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    content = helpers.config(variable="tas", basis={"vectors": 3})
    content |= {
        "parameters": {NAMES[name]: each for name, each in helpers.RANGES.items()},
        "truth": {NAMES[name]: value for name, value in helpers.TRUTH.items()},
        "waves": [content["waves"][0] | {"validation": 6}],
        "fields": {FIELD: content["fields"]["tas"]},
    }
    helpers.write_study(folder, content)
    helpers.design().rename(columns=NAMES).to_csv(folder / "design.csv", index=False)
    helpers.snakemake(folder, "compare", "posterior")
    return folder


def test_the_page_stands_alone_and_names_stay_text(folder):
    page = Page((folder / "results/default/wave1/report.html").read_text())
    assert all(link.startswith(("data:", "#")) for link in page.links) and not page.tags & {
        "b",
        "i",
        "script",
    }
    assert all(
        words in page.text
        for words in (*NAMES.values(), f"Field: {FIELD}", f"Comparisons: {FIELD}", "Posterior")
    )
    assert Study(folder / "results").evaluate(folder / "results/default/wave1/next_design.csv").nroy.all()
    assert helpers.jobs_in(helpers.snakemake(folder, "--dry-run")) == set()


def test_names_stay_text_in_plots():
    space = Space(("$a^b$", "a$b_c"), (0, 0), (1, 1), (False, False))
    points = np.random.default_rng(0).random((50, 2))
    figure = pairs_figure(space, [0, 1], points, np.zeros((1, 15, 15)), points[:3], {})
    figure.canvas.draw()
    labels = [text for text in figure.findobj(Text) if "$a^b$" in text.get_text()]
    assert labels and not any(text.get_parse_math() for text in labels)


def test_it_loads_in_a_browser(folder, tmp_path, unavailable):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or unavailable("Chromium is not installed")
    )
    probe = (
        "<script>onload = () => document.title = 'drawn ' + [...document.images].filter(i => i.naturalWidth >"
        " 200).length</script>"
    )
    html = (folder / "results/default/wave1/report.html").read_text()
    (tmp_path / "alone.html").write_text(html + probe)
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(f"--disable-{each}" for each in quiet),
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "alone.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>drawn 10</title>" in dom and html.count("<img") == 10 and "&lt;b&gt;x" in dom


def test_comparison_agrees_with_the_wave(folder):
    found = json.loads((folder / "results/default/wave1/compare.json").read_text())["fields"][FIELD]
    summary, scores = helpers.summary(folder), found["emulators"]
    held = summary["fields"][FIELD]["validation"]["validation_runs"]["fields"]
    assert scores["svd"]["validation_error"] == pytest.approx(held["error_per_cell"])
    assert scores["svd"]["nroy_fraction"] == pytest.approx(
        summary["nroy_fraction"], abs=5 * summary["nroy_fraction_error"]
    )
    assert scores["rotated"]["reconstruction_error"] < scores["svd"]["reconstruction_error"]
    assert scores["uv"]["emulators"] == 96 and all(
        0.8 < scores[each]["error_at_truth"] < 1.3 for each in scores
    )
    ranks = [each["rank_correlation"] for each in found["projections"]]
    assert ranks[0] == pytest.approx(1) and min(ranks) < 1  # the projections agree only for white errors


def test_the_stored_likelihood_is_the_dense_one(folder):
    draws, study = xr.load_dataset(folder / "results/default/wave1/posterior.nc"), Study(folder / "results")
    out = study.evaluate(draws.parameters.values)
    assert out.nroy.all()
    basis = xr.load_dataset(folder / "results/default/wave1/%3Ci%3Et$a^s$%3C%2Fi%3E/basis.nc")
    vectors, runs = (
        basis.vectors.values.reshape(3, -1),
        helpers.ensemble(helpers.design()).values[:18].reshape(18, -1),
    )
    w = 0.25 * np.eye(96) + np.cov((runs - runs @ vectors.T @ vectors / 0.25).T)
    mean, variance = (out[f"_<i>t$a^s$<_i>_coefficient_{kind}"].values[0] for kind in ("mean", "variance"))
    dense = multivariate_normal(runs.mean(0) + mean @ vectors, w + vectors.T * variance @ vectors)
    assert draws.log_likelihood[0] == pytest.approx(
        dense.logpdf(helpers.observations().values.ravel()), rel=1e-8
    )
