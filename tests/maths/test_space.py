import json
from dataclasses import asdict

import numpy as np
import pytest

from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError
from nroy.maths.space import Encoding, Space
from nroy.reading.tables.ranges import read_ranges

MIXED = {
    "tau": {"min": 1, "max": 100, "scale": "log", "default": 10},
    "steps": {"min": 1, "max": 4, "type": "integer", "default": 2},
    "solar": {"value": "1.361e3"},
    "scheme": {"values": ["kessler", "morrison", "p3"], "default": "Morrison"},
    "ice": {"values": [False, True], "default": False},
}


def space_of(parameters):
    space = parameter_space(parameters, problems := Problems(), read_ranges)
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
