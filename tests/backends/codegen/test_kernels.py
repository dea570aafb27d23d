import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from backends.codegen import random
from backends.codegen.calls import subkey
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import apply, exp, select, symbol, symbols

X, A = symbol("x"), symbol("a")


@pytest.mark.parametrize("width", [None, 1])
@pytest.mark.parametrize("count", [0, 1, 7, 32, 33, 100])
def test_outputs_and_totals_for_any_number_of_lanes(count, width):
    x = np.linspace(0.5, 3, count)
    value = select(X > 1, exp(A) * X, apply("gammaln", X) + apply("sin", X))
    kernel = compile_kernel([value, A, 2.0], [[A]], [X], sums=value, maxima=-X, width=width)
    out, totals = kernel.with_totals([0.3], lanes=x[None])
    expected = np.where(x > 1, np.exp(0.3) * x, special.gammaln(x) + np.sin(x))
    np.testing.assert_allclose(out, [expected, np.full(count, 0.3), np.full(count, 2.0)], rtol=1e-14)
    np.testing.assert_allclose(totals, [expected.sum(), np.max(-x, initial=-np.inf)], rtol=1e-14)


def test_inputs_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="not compiled for"):
        compile_kernel(X + A, [[A]], [X])([1.0, 2.0], lanes=[[1.0]])


def test_normals_are_box_and_mullers():
    found = compile_kernel(random.normal_pair(0))(count=100_003, key=1)
    stream = subkey(1, 0)
    bits = np.array([subkey(stream, lane - 1) for lane in range(100_003)])
    u = (((bits >> 32) & (2**31 - 1)) + (((bits >> 23) & 511) + 0.5) / 512) / 2**31
    angle = np.pi * (((bits & (2**23 - 1)) + 0.5) / 2**23 - 0.5)
    radius = np.where(bits < 0, -1, 1) * np.hypot(*found)
    np.testing.assert_allclose(np.exp(-(radius**2) / 2), u, rtol=5e-6)
    np.testing.assert_allclose(found / radius, [np.cos(angle), np.sin(angle)], rtol=0, atol=1e-6)


@pytest.mark.parametrize("width", [1, 4, 64])
def test_draws_do_not_depend_on_the_width(width):
    noise = symbols("normal", 5)
    expected = compile_kernel(noise)(count=3001, key=2)
    np.testing.assert_array_equal(compile_kernel(noise, width=width)(count=3001, key=2), expected)


def test_draws_are_normal_and_unrelated_across_slots_lanes_and_neighbouring_keys():
    kernel, count = compile_kernel(symbols("normal", 3)), 100_000
    draws = np.concatenate([kernel(count=count, key=key) for key in (0, 1, 2)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    for series in (draws, draws**2):
        correlations = np.corrcoef(np.concatenate([series[:, 1:], series[:, :-1]]))
        assert np.abs(correlations - np.eye(18)).max() < 4.5 / np.sqrt(count)


AVX2 = """
import numpy as np
from backends.codegen import machine
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import exp, log, symbol
x, z = symbol("x"), symbol("normal")
kernel = compile_kernel([exp(x), log(x), z], [], [x])
code = machine.assembly(kernel.text)
assert "ymm" in code and "vfmadd" in code and "zmm" not in code and code.count("call") == 1  # for the normals
points = np.linspace(-760, 720, 1001)
out = kernel(lanes=[points], key=5)
with np.errstate(all="ignore"):
    np.testing.assert_allclose(out[:2], [np.exp(points), np.log(points)], rtol=1e-15, atol=1e-323)
print(out[2].sum())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 is an x86 extension")
def test_avx2_code_is_vectorised_and_draws_the_same_numbers():
    environment = os.environ | {"FILTERZOO_CPU": "haswell"}
    done = subprocess.run([sys.executable, "-c", AVX2], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(compile_kernel(symbol("normal"))(count=1001, key=5).sum(), abs=1e-10)
