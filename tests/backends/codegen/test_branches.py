import itertools

import numpy as np
import pytest

from backends.codegen.kernel import compile_kernel
from backends.ir.expr import exp, select, symbols
from backends.ir.graph import evaluate


def costly(x, shift):
    for k in range(10):
        x = select(x > 0.5, exp(-x * (shift + k / 10)), x + 0.3)
    return x


@pytest.mark.parametrize("width", [None, 1])
def test_skipped_work_leaves_every_result_as_it_was(width):
    (a, b, c), (x,) = symbols("param", 3), symbols("state", 1)
    common, test = costly(x, 1), costly(c, 2) > b
    inner = select(test, costly(common, 3), costly(x * costly(c, 4), 5))
    outputs = [select(a > 0, inner + common, x), select(a > 0, common < 0.6, select(b, costly(x, 6), 2)), a + 1]
    kernel = compile_kernel(outputs, [[a, b, c]], [x], width=width)
    assert "zeroinitializer, %b" in kernel.text
    lanes = np.linspace(0, 2, 19)[None]
    for shared in itertools.product([-1, 1], [0, 5], [0.2]):
        expected = evaluate(outputs, {"param": shared, "state": lanes})
        np.testing.assert_allclose(kernel(shared, lanes=lanes), expected, rtol=1e-12)
