import numpy as np
import pytest
from scipy import special

from backends.codegen import maths
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import apply, symbol

X, Y = symbol("x"), symbol("y")
rng = np.random.default_rng(0)
MAGNITUDES = 10.0 ** rng.uniform(-320, 308, 20_000)
POINTS = np.concatenate([MAGNITUDES, -MAGNITUDES, rng.uniform(-750, 750, 20_000), rng.normal(0, 2, 50_000)])
EDGES = np.array([0, np.inf, -np.inf, np.nan, 5e-324, -5e-324, 2.3e-308, 1, -1, 709.78, 709.79, -745.1, -746])


def compiled(op, x):
    return compile_kernel(apply(op, X), [], [X])(lanes=[x])[0]


@pytest.mark.parametrize("op", ["exp", "expm1", "log", "log1p", "tanh"])
def test_within_four_units_in_the_last_place(op):
    x = np.concatenate([POINTS, EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, op)(x.astype(np.longdouble)).astype(float)
    found, finite = compiled(op, x), np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    assert np.max(np.abs(found[finite] - expected[finite]) / np.spacing(np.abs(expected[finite]))) <= 4


def test_tanh_never_passes_one():
    assert np.abs(compiled("tanh", np.linspace(-21, 21, 400_001))).max() == 1


def test_error_functions_against_the_c_library_and_scipy():
    import math

    x = np.concatenate([rng.uniform(-6, 26, 20_000), EDGES])
    np.testing.assert_allclose(compiled("erfc", x), [math.erfc(value) for value in x], rtol=2e-15)
    x = np.concatenate([MAGNITUDES[MAGNITUDES < 1e300], rng.uniform(-2, 50, 20_000), EDGES])
    np.testing.assert_allclose(compiled("erfcx", x), special.erfcx(x), rtol=3e-15)


def test_power_at_signs_and_edges():
    x, y = np.meshgrid([0, 1, -1, 2.5, -2.5, 1e-30, np.inf, np.nan], [0, 1, 2, 3, -3, 0.3, -0.3, np.nan])
    with np.errstate(all="ignore"):
        expected = np.power(x, y).ravel()
    found = compile_kernel(X**Y, [], [X, Y])(lanes=[x.ravel(), y.ravel()])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_the_cheaper_exp_keeps_its_stated_accuracy():
    x = rng.uniform(-699, 699, 20_000)
    found = compile_kernel(maths.unit_range_exp(X), [], [X])(lanes=[[*x, -701, -np.inf]])[0]
    np.testing.assert_allclose(found, [*np.exp(x), 0, 0], rtol=2e-12)
