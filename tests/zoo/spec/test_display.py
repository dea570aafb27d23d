import pymc as pm
import pytensor.tensor as pt

import zoo
from zoo.spec.display import equations


class Counts(zoo.Model):
    rho = zoo.Param(pm.Uniform.dist(-1, 1))
    level = zoo.Param(2.0)

    def initial(self):
        return {"x": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"x": pm.Normal.dist(self.rho * state.x, 1 - self.rho**2)}

    def observation(self, state, step):
        return pm.Poisson.dist(self.level * pt.exp(state.x - (step.input("<b>u</b>") - self.rho)))


def test_a_notebook_shows_the_docstring_equations_and_the_priors():
    html = zoo.models.StochasticVolatility(rho=0.9)._repr_html_()
    assert "x[t] = rho x[t-1] + sigma W[t]" in html
    assert "= 0.9" in html
    assert "~ Normal(0, 10)" in html


def test_without_a_docstring_the_traced_laws_are_printed():
    assert equations(Counts()).splitlines() == [
        "x[0] ~ Normal(0, 1)",
        "x[t] ~ Normal(rho * x[t-1], 1 - rho**2)",
        "y[t] ~ Poisson(level * exp(x[t] - (<b>u</b>[t] - rho)))",
    ]
    assert "&lt;b&gt;u&lt;/b&gt;" in Counts()._repr_html_()


def test_a_subclass_does_not_show_equations_that_it_overrode():
    class Fat(zoo.models.StochasticVolatility):
        def observation(self, state, step):
            return pm.StudentT.dist(3, mu=0, sigma=pt.exp(state.x))

    assert "y[t] ~ StudentT(3, 0, exp(x[t]))" in equations(Fat())


def test_continuous_time_is_printed_as_written_with_its_shared_driver():
    class Signal(zoo.Model):
        a = zoo.Param(1.0)

        def initial(self):
            return {"x": pm.Normal.dist(0, 1)}

        def transition(self, state, step):
            return {"x": zoo.Increment(self.a * state.x * step.dt + 2 * step.brownian("W"))}

        def observation(self, state, step):
            return zoo.Increment(state.x * step.dt + step.brownian("W"))

    assert equations(Signal()).splitlines()[1:] == ["dx = a * x * dt + 2 * dW1", "dy = x * dt + dW1"]


def test_shared_terms_are_named_so_that_the_text_stays_short():
    class Nested(Counts):
        def observation(self, state, step):
            mean = state.x
            for _ in range(16):
                mean = pt.sin(mean) + pt.cos(mean)
            return pm.Normal.dist(mean, 1)

    assert len(equations(Nested())) < 1500


def test_a_broken_model_still_shows_its_priors():
    class Unfinished(zoo.Model):
        a = zoo.Param(pm.Normal.dist(0, 3))

    html = Unfinished()._repr_html_()
    assert "has no observation" in html
    assert "~ Normal(0, 3)" in html
