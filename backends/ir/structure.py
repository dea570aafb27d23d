"""The structure of a System, which decides the engines that it can use."""

from backends.ir.expr import Expr
from backends.ir.graph import degree, depends
from backends.ir.law import Law
from backends.ir.system import System, width


def is_linear_gaussian(law: Law, states: object) -> bool:
    """Gaussian, with a mean affine in `states` and a covariance free of them."""
    return law.is_gaussian and degree(law.mean, states) <= 1 and not depends(law.covariance, states)


def nonlinearity(system: System) -> str | None:
    """Why the system is not linear and Gaussian, or None if it is."""
    for name in ("initial", "transition", "observation"):
        law: Law = getattr(system, name)
        if not law.is_gaussian:
            return f"the {name} law is not Gaussian"
        if degree(law.mean, system.x) > 1:
            return f"the mean of the {name} is not linear in the state"
        if depends(law.covariance, system.x):
            return f"the variance of the {name} depends on the state"
    return None


def discrete_states(system: System) -> list[bool]:
    """Which components are whole numbers at the start and after every step."""
    whole = system.initial.discrete()
    while True:
        assumed: list[Expr] = [x for x, flag in zip(system.x, whole, strict=True) if flag]
        kept = [a and b for a, b in zip(whole, system.transition.discrete(assumed), strict=True)]
        if kept == whole:
            return whole
        whole = kept


def state_support(system: System, given: dict[Expr, tuple[float, float]] | None = None) -> list[tuple[float, float]]:
    """Bounds that each component keeps for ever. `given` bounds the parameters, or gives their values."""
    known = {system.dt: (0.0, float("inf"))} | (given or {})
    bounds = system.initial.support(known)
    for attempt in range(4 * system.size + 4):
        moved = system.transition.support(known | dict(zip(system.x, bounds, strict=True)))
        wider = [(min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(bounds, moved, strict=True)]
        if wider == bounds:
            return bounds
        if attempt:  # A bound that is still moving will not settle.
            wider = [
                (low if low == old[0] else -float("inf"), high if high == old[1] else float("inf"))
                for (low, high), old in zip(wider, bounds, strict=True)
            ]
        bounds = wider
    return [(-float("inf"), float("inf"))] * system.size


def describe(system: System) -> list[str]:
    """The structure in words."""
    size, discrete = width(system.states), sum(discrete_states(system)[: width(system.states)])
    kind = "increments of a path" if system.layout.increments else "values"
    facts = [
        "continuous time" if system.continuous else "discrete time",
        f"{size} state dimension{'s' * (size > 1)}" + (f", {discrete} discrete" if discrete else ""),
        f"{system.layout.series} observed series, read as {kind}",
    ]
    reason = nonlinearity(system)
    facts.append(f"not linear-Gaussian: {reason}" if reason else "linear and Gaussian")
    move = system.transition
    if reason and move.has_moments and max(degree(move.mean, system.x), degree(move.covariance, system.x)) <= 1:
        facts.append("the transition's mean and variance are affine in the state")
    if system.initial.diffuse.size:
        facts.append("a diffuse start")
    if system.sde is not None:
        facts.append("cut into Euler substeps" if system.substepped else "discretised exactly")
    facts += [f"approximate: {words}" for words in system.approximations]
    if system.fallbacks:
        facts.append(f"slow: {', '.join(system.fallbacks)} left to PyTensor, one value at a time")
    return facts
