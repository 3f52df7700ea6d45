"""The report, and the targets that add to it."""

import json
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scipy.stats import multivariate_normal

from nroy import Study
from nroy.report.catalogue import draw_figure
from nroy.report.drawing import pixels
from nroy.storage.folders import WaveFolder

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
    }
    assert all(words in page.text for words in (*NAMES.values(), f"Comparisons: {FIELD}", "Posterior"))
    assert Study(folder / "results").evaluate(folder / "results/default/wave1/next_design.csv").nroy.all()
    assert helpers.jobs_in(helpers.snakemake(folder, "--dry-run")) == set()


def test_the_figures_of_both_targets_can_be_drawn_again(folder):
    wave = WaveFolder(str(folder / "results"), "default", 1)
    for kind, name in (("posterior", "marginals"), ("compare", f"{FIELD}_projections")):
        np.testing.assert_array_equal(
            pixels(draw_figure(wave, name)), Image.open(wave.file(kind, f"{name}.png"))
        )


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
