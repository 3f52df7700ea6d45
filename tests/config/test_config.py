import pytest
import yaml

from nroy.config.yaml_file import read_yaml
from nroy.errors import NroyError
from nroy.reading.configuration import load_config, make_config

import helpers


def test_yaml_has_no_traps(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "a: 1e-3\nb: [007, 010, NO, 1990-06-15, 1_000, true]\nc: &c {x: 1}\nd: {<<: *c, 2: ~}\n", "utf-16"
    )
    assert read_yaml(tmp_path / "a.yaml") == {
        "a": 0.001,
        "b": ["007", "010", "NO", "1990-06-15", 1000, True],
        "c": {"x": 1},
        "d": {"x": 1, "2": None},
    }
    (tmp_path / "a.yaml").write_text("fields:\n  a: 1\n  a: 2\n")
    with pytest.raises(NroyError, match="line 3: 'a' is already set on line 2"):
        read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("{matchng: {}}", "matchng: unknown key. Did you mean 'matching'"),
        ("{matching: {level: 99.5}}", r"matching.level: should be less than 1, but is 99.5"),
        (
            "{matching: {bound: calibrate}}",
            "matching.bound: 'calibrate' is not allowed. Did you mean 'calibrated'",
        ),
        ("{matching: {tolerate: 1}}", "matching.tolerate: nothing could be ruled out"),
        ("{matching: {samples: 1.0e+13}}", "matching.samples: should be less than or equal to"),
        ("{waves: [{runs: 6000}]}", r"waves\[1\].runs: should be less than or equal to 5000"),
        ("{waves: [{ensemble: a.nc}]}", r"waves\[1\]: give either design"),
        ("{parameters: {a: {min: 1, max: 1}}}", "parameters.a: min must be below max"),
        ("{parameters: {a: {min: 0, max: 1, scale: log}}}", "parameters.a: a log scale needs min above 0"),
        ("{simulator: {command: model}}", "simulator: command must contain {parameters}"),
        ("{truth: {a: 0.5, b: 500, c: 0}}", "truth: b is outside its range"),
        ("{fields: {.a: {}}}", "fields..a: this name becomes a folder"),
        ("{fields: {t: {observations: o.nc}}}", "fields.t.error: this key is required"),
        (
            "{fields: {t: {observations: o.nc, error: {observation: {sigma: -1}}}}}",
            "fields.t.error.observation.sigma: should be greater",
        ),
        (
            "{fields: {t: {observations: o.nc, error: {observation: [{sigma: 1}, {sigma: 1, nuget: 0}]}}}}",
            r"observation\[2\].nuget: unknown key. Did you mean 'nugget'",
        ),
        (
            "{fields: {t: {observations: o.nc, error: {observation: {sigma: 1, kernel: gaussian}}}}}",
            "kernel and length go together",
        ),
        (
            "{scenarios: {s: {fields: {tas: {eror: {}}}}}}",
            r"fields.tas.eror: unknown key. Did you mean 'error'\? \(in scenario s\)",
        ),
        ("{scenarios: {s: {fields: {tass: {error: {observation: {sigma: 1}}}}}}}", "Did you mean 'tas'"),
        (
            "{scenarios: {s: {reuse_emulators: true, fields: {tas: {transform: log}}}}}",
            "only a field's `error`, `weight` and",
        ),
        ("{scenarios: {default: {}}}", "are taken"),
    ],
)
def test_mistakes_are_placed_and_a_fix_offered(change, message):
    with pytest.raises(NroyError, match=message):
        make_config(helpers.CONFIG | yaml.safe_load(change))


def test_all_problems_are_listed_at_once():
    with pytest.raises(NroyError, match="3 problems"):
        make_config(helpers.config(basis={"vector": 3}) | {"sead": 1, "parameters": {"a": {"min": 1}}})


def test_waves_and_scenarios_override_in_that_order():
    content = helpers.config(
        error={"observation": {"sigma": 1, "kernel": "gaussian", "length": {"lat": 5, "lon": 5}}},
        basis={"variance": 0.8},
    )
    later = {
        "runs": 9,
        "fields": {
            "tas": {"basis": {"vectors": 2}, "error": {"observation": {"sigma": 2}}},
            "pr": helpers.CONFIG["fields"]["tas"],
        },
    }
    change = {
        "tas": {"observations": {"run": 3}, "error": {"observation": {"length": {"km": 100}}}},
        "pr": {"transform": "log"},
    }
    setup = make_config(
        content | {"waves": [*content["waves"], later], "scenarios": {"s": {"fields": change}}}
    )
    assert (
        list(setup.settings["s", 1].fields) == ["tas"]
        and setup.settings["s", 2].fields["pr"].transform == "log"
    )
    field = setup.settings["s", 2].fields["tas"]
    term = field.error.observation[0]
    assert (term.sigma.value, term.kernel, term.length, field.basis.vectors, field.observations.path) == (
        2,
        "gaussian",
        {"km": 100},
        2,
        None,
    )
    assert setup.settings["default", 1].fields["tas"].error.observation[0].length == {"lat": 5, "lon": 5}


def test_a_named_file_stands_alone_and_the_command_line_overrides_it(tmp_path, monkeypatch):
    monkeypatch.chdir(helpers.ROOT)
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(helpers.CONFIG))
    setup = load_config([tmp_path / "own.yaml"], {"matching": {"samples": "1e4"}, "seed": "3"})
    assert setup.space.names == ("a", "b", "c") and setup.config.simulator is None
    assert (setup.settings["default", 1].matching.samples, setup.config.seed) == (10000, 3)
