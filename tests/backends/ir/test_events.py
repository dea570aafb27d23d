import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import zoo
from tests.specs import within_error

TIMES = np.array([0.5, 0.9, 0.9, 2.0, 2.2, 3.5])
MARKS = pd.Series([0.2, -1.0, 0.4, 1.5, 0.0, 0.7], TIMES)


def events(intensity, mark=lambda: None, integral=lambda step: None):
    class Events(zoo.Model):
        def observation(self, state, step):
            return zoo.Event(intensity(step), mark(), integral(step))

    return Events()


def test_a_poisson_process_with_marks():
    model = events(lambda step: 1.5, lambda: pm.Normal.dist(0, 2))
    expected = 5 * np.log(1.5) - 1.5 * 3 + stats.norm.logpdf(MARKS, 0, 2).sum()
    assert zoo.loglik(model, MARKS) == pytest.approx(expected)


def test_a_missing_row_is_a_time_with_no_event():
    quiet = MARKS.where(TIMES != 2.0)
    assert zoo.loglik(events(lambda step: 1.5), quiet) == pytest.approx(4 * np.log(1.5) - 1.5 * 3)


def test_an_intensity_that_moves_with_time_is_integrated():
    expected = np.log(2 + np.cos(TIMES[1:])).sum() - 2 * 3 - (np.sin(3.5) - np.sin(0.5))

    def rate(step):
        return 2 + pt.cos(step.time)

    closed = events(rate, integral=lambda step: 2 * step.gap + pt.sin(step.time) - pt.sin(step.time - step.gap))
    assert zoo.loglik(closed, MARKS) == pytest.approx(expected)
    assert zoo.loglik(events(rate), MARKS, substeps=100, seed=1) == pytest.approx(expected, abs=1e-4)


def test_a_hidden_intensity_matches_the_markov_modulated_poisson_process():
    generator, rates = np.array([[-0.5, 0.5], [1.0, -1.0]]), np.array([0.5, 4.0])

    class Modulated(zoo.Model):
        def initial(self):
            return {"busy": pm.Bernoulli.dist(0.4)}

        def transition(self, state, step):
            return {"busy": zoo.MarkovChain(state.busy, generator, step.dt)}

        def observation(self, state, step):
            return zoo.Event(pt.as_tensor(rates)[state.busy], pm.Normal.dist(state.busy, 1))

    mass = np.array([0.6, 0.4]) * stats.norm.pdf(MARKS.iloc[0], [0, 1])
    for gap, mark in zip(np.diff(TIMES), MARKS.iloc[1:], strict=True):
        mass = mass @ linalg.expm((generator - np.diag(rates)) * gap) * rates * stats.norm.pdf(mark, [0, 1])
    model = Modulated()
    assert within_error(
        [zoo.loglik(model, MARKS, substeps=50, particles=1000, seed=k) for k in range(20)], np.log(mass.sum())
    )


def test_a_random_intensity_is_refused():
    with pytest.raises(ValueError, match="intensity of an Event is random"):
        zoo.loglik(events(lambda step: pm.Exponential.dist(1)), MARKS)


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_a_negative_intensity_is_an_error():
    with pytest.raises(ValueError, match="row 1"):
        zoo.loglik(events(lambda step: -1.0), MARKS)
