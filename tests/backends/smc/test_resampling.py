import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.smc.resampling import SCHEMES, resample
from backends.smc.summaries import summarise
from tests.specs import within_error

# The example of Huang (2008).
WEIGHTS = np.array([1, 0.5, 0.25, 0.125, 0.125])
ANY_WEIGHTS = st.lists(st.sampled_from([0.0, 1e-200, 0.1, 1.0, 7.3]), min_size=1, max_size=40).filter(any)


def copies(weights, key, scheme):
    return np.bincount(resample(weights, len(weights), key, scheme), minlength=len(weights))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_particle_gets_its_due_on_average(scheme):
    assert within_error([copies(WEIGHTS, key, scheme) for key in range(4000)], [2.5, 1.25, 0.625, 0.3125, 0.3125])


def test_residual_copies_are_two_and_one_and_then_two_multinomial_draws():
    extra = np.array([copies(WEIGHTS, key, "residual") for key in range(4000)]) - [2, 1, 0, 0, 0]
    assert extra.min() == 0
    assert within_error(extra == 2, np.array([1 / 4, 1 / 8, 5 / 16, 5 / 32, 5 / 32]) ** 2)


@given(ANY_WEIGHTS, st.integers(0, 2**62), st.sampled_from(SCHEMES))
def test_ancestors_are_sorted_and_have_weight(weights, key, scheme):
    weights = np.array(weights)
    ancestors = resample(weights, len(weights), key, scheme)
    assert (np.diff(ancestors) >= 0).all()
    assert (weights[ancestors] > 0).all()
    if scheme == "systematic":
        assert np.abs(copies(weights, key, scheme) - len(weights) * weights / weights.sum()).max() < 1 + 1e-9


@pytest.mark.parametrize("draw", ["normal", "standard_cauchy", "poisson"])
def test_summaries_equal_numpys_weighted_ones(draw):
    rng = np.random.default_rng(0)
    values, weights = getattr(rng, draw)(size=5000).astype(float), rng.exponential(size=5000) ** 3
    mean, out = np.average(values, weights=weights), np.empty(5)
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    summarise(np.append(values, np.nan), np.append(weights, 0), out)
    np.testing.assert_allclose(out, [mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)), *quantiles])
