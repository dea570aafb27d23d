import numpy as np
import pytest
from scipy import stats

from zoo.finance import credit_spread
from zoo.models import FirmValue

# The log value has no trend, so the reflection principle gives the chance of touching the barrier.
MODEL = FirmValue(mu=0.02, sigma=0.2, start_sd=0.15, barrier=0.7)


def test_spreads_average_the_reflection_principle_over_the_filter():
    horizons, levels = np.array([0.05, 1, 5]), (np.arange(200_000) + 0.5) / 200_000
    distance = stats.norm.ppf(levels, -np.log(0.7), 0.15)[:, None]
    chance = np.minimum(2 * stats.norm.sf(distance / (0.2 * horizons**0.5)), 1).mean(axis=0)
    result = credit_spread(MODEL, [0.0], horizons, recovery=0.4).isel(time=0)
    np.testing.assert_allclose(result["default_probability"], chance, rtol=5e-3)
    np.testing.assert_allclose(result["spread"], -np.log(1 - 0.6 * chance) / horizons, rtol=5e-3)


@pytest.mark.parametrize(("given", "words"), [({"horizons": [0]}, "positive"), ({"recovery": 40}, "0 to 1")])
def test_bad_input_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        credit_spread(MODEL, [0.0], **given)
