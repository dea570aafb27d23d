"""The coefficients of the filtering equation, read off a System and differentiated, as kernels."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backends.codegen.kernel import Kernel, compile_kernel
from backends.grid.pde_lattice import LEAST
from backends.ir.calculus import derivative
from backends.ir.errors import Unsupported
from backends.ir.expr import ZERO, Expr, as_exprs, exp, log, select, sqrt, symbol, symbols
from backends.ir.functions import LOG_2PI, normal_cdf, square, total
from backends.ir.graph import depends, evaluate, flat, kinds, substitute
from backends.ir.system import TIME, System, width

#: The rows that the coefficient kernel writes. A "change" is the expected rate of change along the diffusion.
DRIFT, DRIFT_CHANGE, RATE, RATE_CHANGE, STIFFNESS, SENSOR, SENSOR_RATE = range(7)
COEFFICIENTS = 7
_NODE = symbols("node", 3)
_CLOCK = symbol("clock")
_TINY = 1e-100


class Chart(NamedTuple):
    """Nodes are evenly spaced in the state or in its logarithm, and do not go below `floor`."""

    logarithmic: bool
    floor: float


def obstacle(system: System) -> str | None:
    sde, size = system.sde, width(system.states)
    if size != 1:
        return f"it solves for one state, and the model has {size}"
    if sde is None or 0 not in sde.equations:
        return "the state is not a diffusion written as a zoo.Increment"
    if any(jump is not ZERO for jump in sde.jumps):
        return "the model has jumps"
    if "source" in kinds([sde.drift, sde.loadings]):
        return "a coefficient of the diffusion is random"
    if system.layout.increments:
        if system.layout.series > 1:
            return "it reads one observed path, and the model has several"
        if any(a is not ZERO and b is not ZERO for a, b in sde.loadings.T):
            return "the state and the observation share a Brownian driver"
        if all(loading is ZERO for loading in sde.loadings[1]):
            return "the observed path has no noise"
        if not kinds(sde.loadings[1]) <= {"param"}:
            return "the noise of the observed path is not of constant size"
    start = system.initial.part([0])
    if start.diffuse.size or (start.discrete()[0] and start.sources):
        return "the initial law is diffuse or discrete"
    try:
        _ = start.draw, start.sources and start.log_density(_NODE[:1]), system.log_observation
    except Unsupported as error:
        return str(error)
    return None


def chart_for(system: System, theta: np.ndarray, row: np.ndarray) -> Chart:
    """A state that starts positive stays so if its noise dies out at zero, where the drift does not point down."""
    assert system.sde is not None
    known = {item: (value, value) for item, value in zip(system.context[0], theta.tolist(), strict=True)}
    start = system.initial.part([0])
    given = {"param": theta, "row": row, "state": [_TINY]}
    drift, rate = evaluate([system.sde.drift[0], total(map(square, system.sde.loadings[0]))], given)
    if not (start.support(known)[0][0] >= 0 and drift >= -(_TINY**0.9) and rate <= _TINY**0.4):
        return Chart(False, -math.inf)
    at_zero = not start.sources and evaluate(start.value, given)[0] == 0
    return Chart(True, -math.inf) if rate <= _TINY**1.8 and not at_zero else Chart(False, 0.0)


def _or_zero(value: Expr) -> Expr:
    """A correction is left out at a kink, where it has no value."""
    return select(abs(value) < math.inf, value, 0)


class Equations:
    """The kernels for one chart. All but `coefficients` read the first fields of a sheet."""

    def __init__(self, system: System, logarithmic: bool) -> None:
        assert system.sde is not None
        self.system, self.sde, self.logarithmic = system, system.sde, logarithmic
        self.state = exp(_NODE[0]) if logarithmic else _NODE[0]

    def _compile(self, outputs: object) -> Kernel:
        return compile_kernel(substitute(outputs, self.system.x[0], self.state), self.system.context[:2], _NODE)

    @cached_property
    def varies_in_time(self) -> bool:
        return depends([self.sde.drift, self.sde.loadings], symbol("row", TIME))

    @cached_property
    def coefficients(self) -> Kernel:
        z, sde = _NODE[0], self.sde
        sensor = sde.drift[1] if self.system.layout.increments else ZERO
        written = [sde.drift[0], total(map(square, sde.loadings[0])), sensor]
        drift, rate, sensor = substitute(written, [self.system.x[0], symbol("row", TIME)], [self.state, _CLOCK])
        if self.logarithmic:  # Itô's formula.
            rate = rate / self.state / self.state
            drift = drift / self.state - rate / 2

        def generator(f: Expr) -> Expr:
            slope = derivative(f, z)
            return derivative(f, _CLOCK) + drift * slope + rate / 2 * derivative(slope, z)

        slope = derivative(drift, z)
        corrections = generator(drift), generator(rate) + 2 * slope * rate, abs(slope)
        drift_change, rate_change, stiffness = map(_or_zero, corrections)
        sensor_rate = _or_zero(square(derivative(sensor, z)) * rate)
        defined = abs(drift) + abs(rate) + abs(sensor) < math.inf
        rows = drift, drift_change, rate, rate_change, stiffness, sensor
        outputs = [*(select(defined, row, 0) for row in rows), select(defined, abs(sensor_rate), math.nan)]
        return compile_kernel(outputs, [*self.system.context[:2], [_CLOCK]], [z])

    @cached_property
    def _innovation(self) -> tuple[Expr, Expr]:
        """An increment's standard score given the state, and its variance, with the sensor's integral uncertain."""
        variance = self.system.observation.covariance[0, 0] + _NODE[2]
        return (self.system.y[0] - _NODE[1]) / sqrt(variance), variance

    @cached_property
    def weight(self) -> Kernel:
        """The log density of the observation at each node. It is -inf where it is undefined."""
        if self.system.layout.increments:
            score, variance = self._innovation
            value = -0.5 * (score * score + log(variance) + LOG_2PI)
        else:
            value = self.system.log_observation
        return self._compile([select(value < math.inf, value, -math.inf)])

    @cached_property
    def cdf(self) -> Kernel | None:
        """For each series, the probabilities of a value below, and of one at most, that observed."""
        law, y = self.system.observation, self.system.y
        if self.system.layout.increments:
            return self._compile([normal_cdf(self._innovation[0])] * 2)
        try:
            pairs = zip(law.cdf(y - as_exprs(law.discrete())), law.cdf(y), strict=True)
        except Unsupported:
            return None
        return self._compile([select(value >= 0, value, 0) for value in flat(pairs)])

    @cached_property
    def quantities(self) -> Kernel:
        return self._compile(self.system.quantities)

    @cached_property
    def initial_density(self) -> Kernel:
        value = self.system.initial.part([0]).log_density([self.state]) + self.logarithmic * _NODE[0]
        value = select(value < math.inf, value, -math.inf)
        return compile_kernel([value], self.system.context[:2], _NODE[:1])

    @cached_property
    def initial_draws(self) -> Kernel:
        draw = self.system.initial.part([0]).draw[0]
        return compile_kernel([log(draw) if self.logarithmic else draw], self.system.context[:2])

    def addresses(self, pit: bool) -> tuple[int, int, int, int, int]:
        """Coefficients, weight, cdf (0 if unwanted), and a vectorised exp and log."""
        z = _NODE[0]
        shifted = z - _CLOCK
        to_mass = compile_kernel([exp(select(shifted > LEAST, shifted, LEAST))], [[_CLOCK]], [z])
        to_log = compile_kernel([select(z > math.exp(LEAST), log(z), LEAST)], [], [z])
        cdf = self.cdf.address if pit and self.cdf else 0
        return self.coefficients.address, self.weight.address, cdf, to_mass.address, to_log.address
