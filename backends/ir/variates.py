"""Each family of distributions as a draw from standard noise, with its mean and variance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from backends.ir.binned import add_binned
from backends.ir.errors import SpecError
from backends.ir.expr import Expr, apply, as_expr, as_exprs, exp, log, select, sqrt
from backends.ir.foreign import Foreign, from_python, split
from backends.ir.functions import equal, isnan, maximum, normal_cdf, square, total
from backends.ir.graph import flat, kinds
from backends.ir.sources import Noise
from backends.ir.tensor_rules import numbers

REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Variate(NamedTuple):
    draw: Any
    mean: Any = None
    variance: Any = None
    support: tuple[float, float] = REAL


def _looped(name: str) -> Any:
    from backends.cache.jit import c_function
    from backends.ir import rejection

    return c_function(getattr(rejection, name), cached=True)


_LOOPED = {name: Foreign(partial(_looped, name), 1, random=True) for name in ("gamma", "poisson", "binomial")}


def _draw(noise: Noise, name: str, *params: Any) -> Expr:
    return as_expr(_LOOPED[name](*params, noise.fresh("seed")))


def _exponential(noise: Noise) -> Expr:
    return -log(noise.fresh("uniform"))


def _beta(noise: Noise, a: Expr, b: Expr) -> Variate:
    first, mean = _draw(noise, "gamma", a), a / (a + b)
    return Variate(first / (first + _draw(noise, "gamma", b)), mean, mean * (1 - mean) / (a + b + 1), UNIT)


def _student(noise: Noise, nu: Expr, mu: Expr, sigma: Expr) -> Variate:
    draw = mu + sigma * noise.fresh("normal") * sqrt(nu / (2 * _draw(noise, "gamma", nu / 2)))
    return Variate(draw, mu, square(sigma) * select(nu > 2, nu / (nu - 2), math.inf))


def _lognormal(noise: Noise, mu: Expr, sigma: Expr) -> Variate:
    mean = exp(mu + square(sigma) / 2)
    return Variate(exp(mu + sigma * noise.fresh("normal")), mean, mean * mean * apply("expm1", square(sigma)), POSITIVE)


def _inverse_gamma(noise: Noise, a: Expr, b: Expr) -> Variate:
    mean = b * select(a > 1, 1 / (a - 1), math.inf)
    return Variate(b / _draw(noise, "gamma", a), mean, square(mean) * select(a > 2, 1 / (a - 2), math.inf), POSITIVE)


def _half_normal(noise: Noise, origin: Expr, sigma: Expr) -> Variate:
    mean, variance = origin + sigma * math.sqrt(2 / math.pi), square(sigma) * (1 - 2 / math.pi)
    return Variate(origin + sigma * abs(noise.fresh("normal")), mean, variance, (_bound(origin, -math.inf), math.inf))


def _truncated_normal(noise: Noise, mu: Expr, sigma: Expr, lower: Expr, upper: Expr) -> Variate:
    # Work in the lower tail, where the distribution function keeps its digits.
    side = select(lower > mu, -1, 1)
    a, b = (normal_cdf(side * (bound - mu) / sigma) for bound in (lower, upper))
    draw = mu + side * sigma * apply("ndtri", a + (b - a) * noise.fresh("uniform"))
    return Variate(draw, support=(_bound(lower, -math.inf), _bound(upper, math.inf)))


def _uniform(noise: Noise, a: Expr, b: Expr) -> Variate:
    support = _bound(a, -math.inf), _bound(b, math.inf)
    return Variate(a + (b - a) * noise.fresh("uniform"), (a + b) / 2, square(b - a) / 12, support)


def _discrete_uniform(noise: Noise, a: Expr, b: Expr) -> Variate:
    draw = a + apply("floor", (b - a + 1) * noise.fresh("uniform"))
    return Variate(draw, (a + b) / 2, (square(b - a + 1) - 1) / 12, (_bound(a, -math.inf), _bound(b, math.inf)))


def _categorical(noise: Noise, *chances: Expr) -> Variate:
    level = noise.fresh("uniform") * total(chances)
    mean = total(k * chance for k, chance in enumerate(chances))
    variance = total(square(k - mean) * chance for k, chance in enumerate(chances))
    draw = total(level > bound for bound in np.cumsum(as_exprs(chances))[:-1])
    return Variate(select(isnan(level), math.nan, draw), mean, variance, (0, len(chances) - 1))


def _negative_binomial(noise: Noise, n: Expr, p: Expr) -> Variate:
    odds = (1 - p) / p
    return Variate(_draw(noise, "poisson", _draw(noise, "gamma", n) * odds), n * odds, n * odds / p, POSITIVE)


def _noncentral_chi_squared(noise: Noise, df: Expr, shift: Expr) -> Variate:
    draw = 2 * _draw(noise, "gamma", df / 2 + _draw(noise, "poisson", shift / 2))
    return Variate(maximum(draw, 1e-300), df + shift, 2 * (df + 2 * shift), POSITIVE)


def _logit(u: Expr) -> Expr:
    return log(u / (1 - u))


def _bound(value: Expr, otherwise: float) -> float:
    return float(value.value) if value.is_constant else otherwise


#: Keyed by the name of the PyTensor RandomVariable, and taking its parameters in order.
FAMILIES: dict[str, Callable[..., Variate]] = {
    "t": _student,
    "beta": _beta,
    "lognormal": _lognormal,
    "invgamma": _inverse_gamma,
    "halfnormal": _half_normal,
    "truncated_normal": _truncated_normal,
    "uniform": _uniform,
    "discrete_uniform": _discrete_uniform,
    "categorical": _categorical,
    "negative_binomial": _negative_binomial,
    "noncentral_chi_squared": _noncentral_chi_squared,
    "gamma": lambda z, a, scale: Variate(scale * _draw(z, "gamma", a), a * scale, a * square(scale), POSITIVE),
    "exponential": lambda z, scale: Variate(scale * _exponential(z), scale, square(scale), POSITIVE),
    "laplace": lambda z, mu, b: Variate(mu + b * (_exponential(z) - _exponential(z)), mu, 2 * square(b)),
    "logistic": lambda z, mu, s: Variate(mu + s * _logit(z.fresh("uniform")), mu, square(s * math.pi) / 3),
    "cauchy": lambda z, mu, s: Variate(mu + s * z.fresh("normal") / z.fresh("normal")),
    "poisson": lambda z, rate: Variate(_draw(z, "poisson", rate), rate, rate, POSITIVE),
    "bernoulli": lambda z, p: Variate(z.fresh("uniform") < p, p, p * (1 - p), UNIT),
    "binomial": lambda z, n, p: Variate(_draw(z, "binomial", n, p), n * p, n * p * (1 - p), (0, _bound(n, math.inf))),
    "moments": lambda z, mean, variance: Variate(None, mean, variance),
    "flat": lambda z: Variate(None, 0, 0),
}
#: Positions of the parameters that may not be negative.
_NON_NEGATIVE = {
    "normal": [1],
    "t": [0, 2],
    "lognormal": [1],
    "halfnormal": [1],
    "laplace": [1],
    "logistic": [1],
    "binned": [1],
}
_NON_NEGATIVE |= {"gamma": [0, 1], "exponential": [0], "poisson": [0], "moments": [1], "cauchy": [1]}


def _checked(noise: Noise, name: str, params: list[Expr]) -> list[Expr]:
    """Note what the parameters alone must satisfy. Squaring would hide a negative scale, so it becomes NaN."""
    for position, param in enumerate(params):
        if not kinds(param) <= {"param"}:
            continue
        noise.checks[~isnan(param)] = f"an argument of a {name} law is not a number"
        if position in _NON_NEGATIVE.get(name, ()):
            noise.checks[~(param < 0)] = f"the scale or rate of a {name} law is negative"
            noise.checks[~equal(param, math.inf)] = f"the scale or rate of a {name} law is infinite"
            params[position] = select(param < 0, math.nan, param)
    return params


def _fall_back(node: Any, shapes: list[tuple[int, ...]], params: list[Expr], noise: Noise) -> np.ndarray:
    """A family without a rule is drawn by its own PyTensor implementation, one value at a time."""
    op, size = node.op, int(np.prod(_support_shape(node, shapes)))
    dtypes = [param.dtype for param in op.dist_params(node)]

    def draw(given: np.ndarray) -> Any:
        args = [piece.astype(dtype) for piece, dtype in zip(split(given, shapes), dtypes, strict=True)]
        return op.rng_fn(np.random.default_rng(int(given[-1] * 2**53)), *args, None)

    foreign = Foreign(partial(from_python, draw, len(params) + 1, size), size, random=True, fallback=op.name)
    discrete = "int" in node.outputs[1].dtype
    return noise.add(op.name, params, foreign(*params, noise.fresh("seed")), None, None, size, discrete=discrete)


def _support_shape(node: Any, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    op = node.op
    sizes = {
        dim: n for dims, shape in zip(op.inputs_sig, shapes, strict=True) for dim, n in zip(dims, shape, strict=True)
    }
    if not sizes.keys() >= set(op.output_sig):
        raise SpecError(f"the size of a {op.name} law cannot be found from its arguments")
    return tuple(sizes[dim] for dim in op.output_sig)


def _lower_one(node: Any, cores: list[np.ndarray], noise: Noise) -> np.ndarray:
    name, shapes = node.op.name, [core.shape for core in cores]
    params = _checked(noise, name, flat(cores))
    if name == "normal":
        return as_exprs(params[0] + params[1] * noise.gaussian(1)[0])
    if name == "multivariate_normal":
        return cores[0] + noise.gaussian(cores[1])
    if name == "binned":
        return as_exprs(add_binned(noise, node.op.bins, *params))
    if name not in FAMILIES:
        return _fall_back(node, shapes, params, noise).reshape(_support_shape(node, shapes))
    draw, mean, variance, support = FAMILIES[name](noise, *params)
    discrete = "int" in node.outputs[1].dtype
    return noise.add(name, params, draw, mean, variance, support=support, discrete=discrete).reshape(())


def lower_random(node: Any, inputs: list[Any], noise: Noise) -> np.ndarray:
    """The value of a RandomVariable node, in terms of new sources."""
    _, size, *params = inputs
    cuts = [param.ndim - ndim for param, ndim in zip(params, node.op.ndims_params, strict=True)]
    batches = [param.shape[:cut] for param, cut in zip(params, cuts, strict=True)]
    batch = np.broadcast_shapes(*batches) if size is None else tuple(numbers(size))
    full = [np.broadcast_to(param, batch + param.shape[cut:]) for param, cut in zip(params, cuts, strict=True)]
    values = [as_exprs(_lower_one(node, [as_exprs(param[at]) for param in full], noise)) for at in np.ndindex(batch)]
    return np.stack(values).reshape(batch + values[0].shape)
