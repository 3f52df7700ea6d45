"""The parts of Numba and llvmlite that the kernel uses beyond their public interface."""

import re

import numpy as np
from numba import njit
from numba.core import config

from nroy.maths.emulators.simd import LANES, absolute, exp2, fma, larger, load, scratch, splat, store


@njit
def every_operation(a, b, out):
    x, y = load(a, 3), load(b, 0)
    results = (x + y, 2.0 - x, x * 3, x / y, fma(x, y, 0.5), absolute(x), larger(x, y), splat(7))
    for k in range(len(results)):
        store(out, k * LANES, results[k])


@njit
def powers_of_two(powers):
    for start in range(0, len(powers), LANES):
        store(powers, start, exp2(load(powers, start)))
    return powers


def test_vectors_compute_as_numpy_does_and_in_vector_instructions():
    rng = np.random.default_rng(0)
    a, y, out = rng.normal(size=LANES + 3), rng.normal(size=LANES), np.empty((8, LANES))
    every_operation(a, y, out)
    x = a[3:]
    expected = [x + y, 2 - x, x * 3, x / y, x * y + 0.5, np.abs(x), np.maximum(x, y), np.full(LANES, 7)]
    np.testing.assert_allclose(out, expected, rtol=1e-15, atol=1e-15)
    (code,) = every_operation.inspect_llvm().values()
    assert re.search(rf"fdiv <{LANES} x double>", code) and f"llvm.fmuladd.v{LANES}f64" in code


def test_powers_of_two_are_right_to_rounding_and_level_off():
    powers = -np.geomspace(1e-9, 2000, 100 * LANES)
    np.testing.assert_allclose(powers_of_two(powers.copy()), 2 ** np.maximum(powers, -1000), rtol=1e-15)


def test_scratch_space_is_zero_and_starts_on_a_cache_line():
    for size in (1, 5, 1000):
        space = scratch(size)
        assert space.ctypes.data % 64 == 0 and space.shape == (size,) and not space.any()


def test_numba_still_says_which_instructions_it_is_held_to():
    assert config.CPU_FEATURES is None or isinstance(config.CPU_FEATURES, str)
