"""The arithmetic agrees with NumPy under Python's own parser, and raises nothing but NroyError."""

import json
import random

import numpy as np
import pytest
import xarray as xr

from nroy.arithmetic import MAX_DEPTH, MAX_LENGTH, parse
from nroy.errors import NroyError

UNARY = ["sqrt", "exp", "log", "log10", "abs", "sin", "cos", "tanh"]
NUMPY = {name: getattr(np, name) for name in UNARY} | {"min": np.minimum, "max": np.maximum}
VALUES = dict(zip("abc", np.random.default_rng(0).normal(1, 2, (3, 40)), strict=True))


def random_sum(rng, depth):
    """Text with few brackets, so that precedence matters. Each number stands between < and >."""
    if not depth:
        return rng.choice(["a", "b", "c", "<2>", "<0.5>", "<1e-2>", "<3.>", "<0>"])
    left, right = random_sum(rng, depth - 1), random_sum(rng, rng.randrange(depth))
    joined = [f"{left} {mark} {right}" for mark in ("+", "-", "*", "/", "**")]
    calls = [f"{rng.choice(UNARY)}({left})", f"{rng.choice(['min', 'max'])}({left},{right})"]
    return rng.choice([*joined, *calls, f"({left})", f"-{left}", f"+{left}"])


def both_ways(text):
    ours = parse(text.replace("<", "").replace(">", ""))(VALUES)
    with np.errstate(all="ignore"):
        theirs = eval(text.replace("<", "f(").replace(">", ")"), {"f": np.float64} | NUMPY | VALUES)
    return ours, theirs


def test_random_sums_agree_with_numpy():
    rng, finite = random.Random(1), 0
    for _ in range(2000):
        text = random_sum(rng, rng.randrange(6))
        ours, theirs = both_ways(text)
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, err_msg=text)
        finite += np.isfinite(ours).any()
    assert finite > 1500


def test_random_conditions_agree_with_python():
    rng = random.Random(2)
    for _ in range(500):
        words = [rng.choice(["a", "b + 1", "2 * c", "1"])]
        for link in range(rng.randrange(1, 4)):
            words += [rng.choice(["and", "or"]), rng.choice("abc")] if link else []
            for _ in range(rng.randrange(1, 3)):
                words += [
                    rng.choice(["<", "<=", ">", ">=", "==", "!="]),
                    rng.choice(["a", "-b", "c - 1", "1"]),
                ]
        condition, values = parse(" ".join(words)), {name: rng.randrange(-1, 3) for name in "abc"}
        assert condition.is_condition
        assert condition(values) == eval(condition.text, dict(values)), condition.text


def test_any_text_gives_a_value_or_one_message():
    rng, outcomes = random.Random(3), []
    pieces = [*"ab12.e+-*/()<>=!,` _'\"[]^\n\0é٣²", "**", "sqrt(", "min(", " and ", " or ", "1e999", "lambda"]
    for _ in range(20_000):
        try:
            parse("".join(rng.choices(pieces, k=rng.randrange(8))))(VALUES)
            outcomes.append(True)
        except NroyError as error:
            assert "\n" not in str(error)
            outcomes.append(False)
    assert 200 < sum(outcomes) < 19_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a" + " " * MAX_LENGTH, "the limit is 1,000"),
        ("(" * 400 + "a" + ")" * 400, "more than 100"),
        ("-" * 900 + "a", "more than 100"),
        ("a" + "+a" * (MAX_DEPTH + 1), "more than 100"),
        ("a" + "**a" * 300, "more than 100"),
        ("a ^ 2", r"Write \*\*"),
        ("a = 2", "Write =="),
        ("a.real", "cannot be read at '.'"),
        ("open(a)", "unknown function 'open'"),
        ("sqrt(a, b)", "Give it one number"),
        ("max(a)", "two numbers or more"),
        ("(a < b) + 1", "mixes numbers and comparisons"),
        ("a and b", "mixes numbers and comparisons"),
        ("(a + b", "ends too soon"),
        ("", "ends too soon"),
        ("aa + b", "unknown name 'aa'. Did you mean 'a'"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_named(text, message):
    with pytest.raises(NroyError, match=message):
        parse(text)(VALUES)


@pytest.mark.parametrize("other", ["word", None, np.ones(3), 10**400], ids=["word", "none", "shape", "huge"])
def test_values_that_do_not_fit_are_named(other):
    with pytest.raises(NroyError, match="cannot be worked out"):
        parse("a + b")(VALUES | {"b": other})


def test_names_and_tree():
    expression = parse("lambda * `rh-crit` - max(1d-3, -lambda, order)")
    assert expression.names == ("lambda", "rh-crit", "order")
    assert not expression.is_condition
    tree = ["-", ["*", "lambda", "rh-crit"], ["max", ["max", 0.001, ["neg", "lambda"]], "order"]]
    assert json.loads(json.dumps(expression.tree)) == tree
    assert parse("a" + "+a" * MAX_DEPTH)({"a": 1}) == MAX_DEPTH + 1


def test_labelled_arrays_and_whole_numbers():
    u, v = xr.DataArray([3, 6], {"lat": [0, 10]}), xr.DataArray([-1, 2, 0], dims="lon")
    result = parse("u ** v")({"u": u, "v": v})
    assert result.dims == ("lat", "lon")
    np.testing.assert_allclose(result.sel(lat=10), [1 / 6, 36, 1])
