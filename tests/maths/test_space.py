import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError
from nroy.maths.sampling.design import maximin_hypercube
from nroy.maths.sampling.first_design import first_design
from nroy.maths.space import Encoding, Space
from nroy.reading.tables.ranges import read_ranges

MIXED = {
    "tau": {"min": 1, "max": 100, "scale": "log", "default": 10},
    "steps": {"min": 1, "max": 4, "type": "integer", "default": 2},
    "solar": {"value": "1.361e3"},
    "scheme": {"values": ["kessler", "morrison", "p3"], "default": "Morrison"},
    "ice": {"values": [False, True], "default": False},
}


def space_of(parameters, constraints=()):
    space = parameter_space(parameters, problems := Problems(), read_ranges, constraints)
    problems.stop_if_any("It")
    return space


def test_a_setting_is_what_the_model_takes():
    space = space_of(MIXED)
    setting = space.setting(space.from_unit(np.array([0.0, 1.0, 0.7, 0.6])))
    assert json.dumps(setting) == '{"tau": 1.0, "steps": 4, "scheme": "p3", "ice": true, "solar": 1361.0}'
    assert space.row(setting).tolist() == [1, 4, 2, 1]
    assert space.defaults.tolist() == [10, 2, 1, 0]
    np.testing.assert_allclose(space.default_point(), [0.5, 0.375, 0.5, 0.25])
    assert Space.from_dict(json.loads(json.dumps(space.as_dict()))) == space
    assert space_of(MIXED | {"other": {"min": 0, "max": 1}}).default_point() is None


def test_uniform_points_take_every_value_equally_often():
    values = space_of(MIXED).from_unit(np.tile((np.arange(120)[:, None] + 0.5) / 120, 4))
    counts = [np.unique(column, return_counts=True)[1].tolist() for column in values.T[1:]]
    assert counts == [[30] * 4, [40] * 3, [60] * 2]


def test_emulators_see_settings_and_no_order_among_categories():
    space = space_of(MIXED | {"cells": {"min": 1, "max": 64, "type": "integer", "scale": "log"}})
    encoding = Encoding.from_dict(json.loads(json.dumps(asdict(space.encoding))))
    points = np.random.default_rng(0).random((200, 5))
    values, inputs = space.from_unit(points), encoding(points)
    np.testing.assert_allclose(inputs, encoding(space.to_unit(values)))
    np.testing.assert_array_equal(inputs[:, 2:5], np.eye(3)[values[:, 2].astype(int)])
    np.testing.assert_array_equal(inputs[:, 5], values[:, 3])
    np.testing.assert_allclose(inputs[:, 6], np.log(values[:, 4] / 0.5) / np.log(64.5 / 0.5))
    assert encoding.sources(5).tolist() == [0, 1, 2, 2, 2, 3, 4]


def test_a_default_leaves_a_continuous_space_as_designs_know_it():
    space = space_of({"tau": MIXED["tau"]})
    assert space.without_defaults().as_dict() == {
        "names": ("tau",),
        "lower": (1,),
        "upper": (100,),
        "log": (True,),
    }


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ({"min": 2, "max": 1}, "parameters.p: min must be below max"),
        ({"min": 0, "max": 2.5, "type": "integer"}, "whole numbers"),
        ({"min": 0, "max": 2, "type": "int"}, "Did you mean 'integer'"),
        ({"min": 0, "max": 1, "default": 3}, "the default, 3, is outside 0 to 1"),
        ({"values": ["a"]}, "give 2 to 50 values"),
        ({"values": [1, 1.0]}, "twice"),
        ({"values": ["fast", "slow"], "default": "fest"}, "Did you mean 'fast'"),
        ({"values": [[1], 2]}, r"parameters.p.values\[1\]: give a finite number"),
        ({"min": 0, "max": 1, "value": 1}, "not a mix"),
        ({"value": 1}, "every one is fixed"),
    ],
)
def test_a_bad_parameter_is_named(parameter, message):
    with pytest.raises(NroyError, match=message):
        space_of({"p": parameter})


UNIT = {"min": 0, "max": 1}
SOIL = {"sand": UNIT, "silt": UNIT, "rest": {"formula": "2 * clay"}, "clay": {"formula": "1 - sand - silt"}}
PRIOR = {"tau": {"min": 1, "max": 1000, "scale": "log", "likely": [2, 50]}, "b": UNIT}


def test_the_prior_is_a_normal_on_the_parameters_scale_cut_at_its_ends():
    space = space_of(PRIOR)
    mean, sd = np.log(10), np.log(5) / norm.ppf(0.95)
    prior = truncnorm(-mean / sd, (np.log(1000) - mean) / sd, mean, sd)
    even = np.tile(np.linspace(0.01, 0.99, 30)[:, None], 2)
    tau, b = space.from_unit(space.to_prior(even)).T
    np.testing.assert_allclose(np.log(tau), prior.ppf(even[:, 0]))
    np.testing.assert_array_equal(b, even[:, 1])
    expected = prior.logpdf(even[:, 0] * np.log(1000)) - prior.logpdf(mean)
    np.testing.assert_allclose(space.log_prior(even), expected)
    assert not space_of(MIXED).log_prior(np.zeros((3, 4))).any()


def test_runs_depend_on_no_prior_wording_or_constraint():
    worded = {"tau": PRIOR["tau"] | {"units": "s", "label": "Time scale"}, "b": UNIT}
    space = space_of(worded, ["b < tau / 2"])
    assert (space.units, space.labels) == ({"tau": "s"}, {"tau": "Time scale"})
    assert Space.from_dict(json.loads(json.dumps(space.as_dict()))) == space
    assert space.without_defaults() == space_of({"tau": {"min": 1, "max": 1000, "scale": "log"}, "b": UNIT})


def test_formulae_follow_one_another_and_round_off_breaks_no_constraint():
    space = space_of(SOIL | {"layers": {"formula": "round(10 * sand)"}}, ["clay >= 0", "silt < 2 * sand"])
    setting = space.setting(np.array([0.5, 0.25]))
    assert setting == {"sand": 0.5, "silt": 0.25, "clay": 0.25, "rest": 0.5, "layers": 5}
    assert tuple(setting) == space.columns and isinstance(setting["layers"], int)
    points = np.array([[0.9, 0.1], [0.9, 0.1001], [0.1, 0.2], [0.1, 0.1999]])
    assert space.allows(points).tolist() == [True, False, False, True]


def test_constraints_agree_with_each_setting_as_the_model_takes_it():
    parameters = MIXED | {"dt": {"values": [600, 1800]}, "root": {"formula": "sqrt(tau - 2)"}}
    space = space_of(parameters, ["steps * dt <= 2400 or ice == 1", "3 < root * steps < solar / 100"])
    points = np.random.default_rng(0).random((500, len(space)))
    expected = [
        (s["steps"] * s["dt"] <= 2400 or s["ice"]) and 3 < s["root"] * s["steps"] < 13.61
        for s in map(space.setting, space.from_unit(points))
    ]
    assert space.allows(points).tolist() == expected == (space.margins(points) > 0).all(0).tolist()
    np.testing.assert_array_equal(space.sample(0, 50), points[expected][:50])


@pytest.mark.parametrize(
    ("more", "constraints", "message"),
    [
        ({}, ["sand > 2"], "'sand > 2' is met by no setting"),
        ({}, ["sand + silt == 1"], "give it a `formula`"),
        ({}, ["sand > 0.6", "silt > 0.6", "clay > 0"], "together they are met by no setting"),
        ({}, ["sand < slit"], r"constraints\[1\]: .*unknown name 'slit'. Did you mean 'silt'"),
        ({}, ["sand + silt"], "compares nothing"),
        ({}, ["sand < " + "1+" * 600], "the limit is 1,000"),
        (
            {"clay": {"formula": "rest / 2"}},
            [],
            "circle, as (clay needs rest needs clay|rest needs clay needs)",
        ),
        ({"clay": {"formula": "clay"}}, [], "circle, as clay needs clay"),
        ({"clay": {"formula": "sand < 1"}}, [], "clay.formula: this is a comparison"),
        ({"clay": {"formula": "log(-1 - sand)"}}, [], "finite at fewer than"),
        ({"clay": {"formula": "sand", "min": 0}}, [], "not a mix"),
        ({"s": {"values": ["x", "y"]}}, ["s > 0"], "s holds words"),
        (dict.fromkeys(["sand", "silt"], UNIT | {"default": 0.6}), ["clay > 0"], "default setting breaks"),
        *(
            ({"sand": UNIT | {"likely": bad}}, [], "central 90%")
            for bad in (0.5, [1], [1, 0], ["a", 1], "01")
        ),
        ({"sand": UNIT | {"likely": [0.5, 2]}}, [], "likely, 0.5 to 2, reaches outside"),
    ],
)
def test_a_bad_formula_constraint_or_prior_gets_one_message(more, constraints, message):
    with pytest.raises(NroyError, match=f"has a problem:\n.*{message}"):
        space_of(SOIL | more, constraints)


def test_the_first_design_follows_the_prior_and_the_constraints_and_reaches_the_ends():
    plain = first_design(space_of({"a": UNIT, "b": UNIT}), 20, np.random.default_rng(0))
    np.testing.assert_array_equal(plain, maximin_hypercube(20, 2, np.random.default_rng(0)))
    space = space_of(PRIOR)
    tau = space.from_unit(first_design(space, 40, np.random.default_rng(0)))[:, 0]
    assert 35 <= np.sum((tau > 2) & (tau < 50)) <= 38 and tau.max() > 800
    sand, silt = first_design(space_of(SOIL, ["clay >= 0"]), 40, np.random.default_rng(0)).T
    assert len(set(sand)) == 40 and np.all(sand + silt <= 1) and min(sand.max(), silt.max()) > 0.9
