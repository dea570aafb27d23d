import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.codegen.kernel import compile_kernel
from backends.ir.calculus import jacobian, pullback
from backends.ir.expr import ONE, log, select, sqrt, symbols
from backends.ir.graph import degree, evaluate
from backends.ir.lowering import Lowering
from backends.ir.sources import Noise

V, X = pt.tensor("v", shape=(3,), dtype="float64"), symbols("x", 3)
POINT = np.array([0.3, 1.2, 2.1])
M = pt.outer(V, V) + pt.eye(3)


def lowered(graph):
    return Lowering({V: X}, Noise())(graph)


def by_pytensor(graph, point=POINT):
    return graph.eval({V: point}, mode="FAST_COMPILE", on_unused_input="ignore")


GRAPHS = {
    "slices": pt.concatenate([V[::-1], V[1:], pt.roll(V, 1), V[[2, 0]]]),
    "updates": pt.inc_subtensor(pt.set_subtensor(M[0, 1:], V[:2])[[1, 1], [0, 0]], 2.0),
    "reductions": pt.stack([M.sum(0), M.prod(1), M.max(0), M.min(1), M.mean(0), pt.cumsum(V), pt.cumprod(V)]),
    "products": (M @ M.T @ V + pt.diag(M) + pt.diag(V)[0]).reshape((3, 1)),
    "factors": pt.linalg.solve_triangular(pt.linalg.cholesky(M), V, lower=True),
    "blocks": pt.linalg.block_diag(M, M[:1, :2]),
    "softmax": pt.special.softmax(V) + pt.logsumexp(V) + pt.sigmoid(-V) + pt.softplus(V) + pt.log1mexp(-V),
    "special": pt.gammaln(V) + pt.erf(V) + pt.psi(V) + pt.ive(V, 2.0) + pt.arctan(V) + pt.gammainc(V, 1.5),
    "powers": V**2.5 + V**-3 + V**7 + 2.0**V + V**V + pt.log10(V),
    "choices": pt.switch((V > 1) & ~(V > 2), pt.clip(V, 0, 1.1), abs(-V) % 0.25) + pt.sign(V) + pt.round(V),
    "computed index": M[V[1].astype("int64")] + M[:, V[2].astype("int64")],
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_values_and_derivatives_match_pytensor(graph):
    exprs = lowered(graph)
    np.testing.assert_allclose(evaluate(exprs, {"x": POINT}), by_pytensor(graph), rtol=1e-13)
    found = compile_kernel(exprs, [], X)(lanes=POINT[:, None]).reshape(exprs.shape)
    np.testing.assert_allclose(found, by_pytensor(graph), rtol=1e-13)
    shifted = [evaluate(exprs, {"x": POINT[:, None] + h * np.eye(3)}) for h in (1e-6, -1e-6)]
    slopes = (shifted[0] - shifted[1]) / 2e-6
    np.testing.assert_allclose(evaluate(jacobian(exprs, X), {"x": POINT}), slopes, rtol=1e-6, atol=1e-7)
    summed = evaluate(pullback(exprs, [ONE] * exprs.size, X), {"x": POINT})
    np.testing.assert_allclose(summed, slopes.reshape(-1, 3).sum(0), rtol=1e-6, atol=1e-7)


UNARY = [pt.tanh, pt.sin, pt.neg, pt.sigmoid, lambda x: pt.log(pt.exp(pt.tanh(x))), lambda x: pt.sqrt(x**2 + 1)]
BINARY = [pt.add, pt.sub, pt.mul, pt.maximum, lambda a, b: a / pt.exp(pt.sin(b)), lambda a, b: pt.switch(a < 1, a, b)]
LEAVES = st.sampled_from([V[0], V[1], V[2], *(pt.constant(c, dtype="float64") for c in (0, 1, -1, 0.5, 3))])
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=12,
)


@given(TREES, st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_simplification_keeps_the_value_of_random_expressions(graph, point):
    found = compile_kernel(lowered(graph), [], X)(lanes=np.array(point)[:, None]).item()
    assert found == pytest.approx(by_pytensor(graph, np.array(point)), rel=1e-11, abs=1e-11)


@pytest.mark.slow
def test_an_unknown_operation_is_left_to_pytensor():
    exprs = lowered(pt.sort(V * [3, 1, 0.1]))
    assert exprs[0].value[0].fallback == "SortOp"
    points = np.random.default_rng(0).random((3, 11))
    np.testing.assert_allclose(compile_kernel(exprs, [], X)(lanes=points), np.sort(points * [[3], [1], [0.1]], axis=0))


def test_a_branch_not_taken_does_not_poison_the_gradient():
    guarded = select(X[0] > 0, sqrt(X[0]) * log(X[0]), 2 * X[0])
    assert evaluate(pullback(guarded, ONE, X[:1]), {"x": [-1.0]}) == [2.0]


def test_degree():
    a, b, c = X
    cases = {c: 0, (2 * a + b) / c: 1, select(c > 0, a, 0): 1, a * b: 2, c / a: np.inf, select(a > 0, a, 0): np.inf}
    assert [degree(expr, [a, b]) for expr in cases] == list(cases.values())
