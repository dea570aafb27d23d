"""The densities exp(polynomial), and the projection of a law onto them (Brigo and Hanzon 1998, section 2.4).

A member is a vector. Its polynomial is the log density of z = (u - centre) / scale, where u is the coordinate
of the nodes, and the centre and scale are the mean and deviation of the law that was projected.
"""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf, jit_sums

ORDERS = (2, 4, 6)
#: A member's entries. A known state has no scale and order 0. FAILED says that the order asked for had no member.
CENTRE, SCALE, ORDER, RESIDUAL, FAILED, POLYNOMIAL = range(6)
WIDTH = POLYNOMIAL + ORDERS[-1] + 1
#: A member is integrated on this many nodes, within this many deviations. Beyond, its log density is below _NOTHING.
_NODES, _RANGE, _NOTHING = 192, 12.0, -20.0
#: A leading coefficient nearer to zero than this is rounding error.
_FLAT = 1e-11
#: Near the Gaussian, a quartic term of this size for each unit of squared skewness keeps a far second mode away.
_ONE_MODE = 0.02


@jit_leaf
def log_density(polynomial: np.ndarray, z: float) -> float:
    value = 0.0
    for j in range(ORDERS[-1], -1, -1):
        value = value * z + polynomial[j]
    return value


@jit_sums
def _moments(z: np.ndarray, mass: np.ndarray, out: np.ndarray) -> float:
    """Write the moments, and return the total. `mass` is used up."""
    for k in range(len(out)):
        total = 0.0
        for i in range(len(z)):
            total += mass[i]
            mass[i] *= z[i]
        out[k] = total
    total = out[0]
    for k in range(len(out)):
        out[k] /= total
    return total


@jit_leaf
def _normalise(polynomial: np.ndarray, z: np.ndarray, mass: np.ndarray, moments: np.ndarray) -> None:
    """Set the constant term, and write the member's moments."""
    top = -math.inf
    for i in range(len(z)):
        mass[i] = log_density(polynomial, z[i])
        top = max(top, mass[i])
    for i in range(len(z)):
        mass[i] = math.exp(mass[i] - top) if mass[i] > top - 50 else 0.0
    polynomial[0] -= top + math.log(_moments(z, mass, moments) * (z[1] - z[0]))


@jit_leaf
def _solve(system: np.ndarray) -> None:
    """Positive definite equations. The last column is the right side, and becomes the solution."""
    n = len(system)
    for k in range(n):
        for j in range(n, k - 1, -1):
            system[k, j] /= system[k, k]
        for i in range(n):
            for j in range(n, k - 1, -1):
                system[i, j] -= system[i, k] * system[k, j] * (i != k)


@jit
def _by_parts(wanted: np.ndarray, order: int, weight: tuple[float, float, float], polynomial: np.ndarray) -> None:
    """Solve E[f (log p)'] = -E[f'] for f = w(z) z^k, k < order, where `weight` holds the quadratic w.

    With w = u² that is the paper's eq. 14, in a basis that keeps it well conditioned; w = 1 is score matching.
    """
    system = np.zeros((order, order + 1))
    for k in range(order):
        for power in range(3):
            system[k, order] -= weight[power] * (k + power) * wanted[max(k + power - 1, 0)]
            for j in range(order):
                system[k, j] += weight[power] * wanted[k + power + j]
    _solve(system)
    for j in range(len(polynomial)):
        polynomial[j] = system[j - 1, order] / j if 0 < j <= order else 0.0


@jit_leaf
def _fit(polynomial: np.ndarray, wanted: np.ndarray, order: int) -> float:
    """The mean log density under the law whose moments are `wanted`. Matching them maximises it."""
    total = 0.0
    for j in range(order + 1):
        total += polynomial[j] * wanted[j]
    return total


@jit_leaf
def _skewed(polynomial: np.ndarray, skew: float) -> None:
    """Nearly standard, with about this skewness, and a quartic term just large enough to prevent a second mode."""
    for j in range(len(polynomial)):
        polynomial[j] = (0.0, -skew / 2, -0.5, skew / 6, -_ONE_MODE * skew * skew, 0.0, 0.0)[j]


@jit
def _newton(wanted: np.ndarray, order: int, z: np.ndarray, mass: np.ndarray, polynomial: np.ndarray) -> bool:
    """Match `order` moments by moving that many coefficients from their start. Returns whether that converged."""
    own, system, trial = np.empty(2 * order + 1), np.empty((order, order + 1)), polynomial.copy()
    _normalise(polynomial, z, mass, own)
    if not _fit(polynomial, wanted, order) > -2:  # A start far worse than the Gaussian, whose fit is -1.42.
        for j in range(order + 1):
            polynomial[j] = -0.5 * (j == 2)
        _normalise(polynomial, z, mass, own)
    for _ in range(60):
        for i in range(order):
            system[i, order] = wanted[i + 1] - own[i + 1]
            for j in range(order):
                system[i, j] = own[i + j + 2] - own[i + 1] * own[j + 1]
        _solve(system)
        gain, before = 0.0, _fit(polynomial, wanted, order)
        for i in range(order):
            gain += system[i, order] * (wanted[i + 1] - own[i + 1])
        if not abs(gain) > 1e-20:
            return abs(gain) <= 1e-20
        for halvings in range(30):
            for j in range(order):
                trial[j + 1] = polynomial[j + 1] + system[j, order] * 0.5**halvings
            _normalise(trial, z, mass, own)
            if _fit(trial, wanted, order) > before - 1e-13:
                break
        else:
            return False
        for j in range(order + 1):
            polynomial[j] = trial[j]
    return False


@jit_leaf
def _is_proper(polynomial: np.ndarray, order: int, z: np.ndarray, bounded_below: bool) -> bool:
    """Whether the density is integrable, has no mass beyond the nodes, and is resolved by them."""
    if not polynomial[order] < -_FLAT:
        return False
    for side in range(1 if bounded_below else 2):
        at = _RANGE * (1 - 2 * side)
        for _ in range(64):
            if not log_density(polynomial, at) < _NOTHING:
                return False
            at *= 1.25
    # A peak whose log density falls by 1/2 in one spacing is still integrated to eight digits.
    left, middle = log_density(polynomial, z[0]), log_density(polynomial, z[1])
    for i in range(2, len(z)):
        right = log_density(polynomial, z[i])
        if middle > max(left, right, _NOTHING) and 2 * middle - left - right > 1:
            return False
        left, middle = middle, right
    return True


@jit
def project(u: np.ndarray, logs: np.ndarray, floor: float, order: int, newton: bool, member: np.ndarray) -> None:
    """Write the member for a law with log masses `logs`, none far above 0, on the even nodes `u` above `floor`.

    Newton's method starts from score matching. Where an order has no proper member the next lower is taken, and in
    the end the law's own Gaussian. Order 3 matches three moments with a quartic: it keeps the skewness, whose loss
    would cost most of the accuracy of order 4.
    """
    for k in range(WIDTH):
        member[k] = 0.0
    member[CENTRE], n = u[0], len(u)
    if not u[n - 1] > u[0]:
        return
    x, mass, total, mean, variance, entropy = np.empty(n), np.empty(n), 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        mass[i] = math.exp(logs[i])
        total, mean = total + mass[i], mean + mass[i] * i
        entropy -= mass[i] * logs[i] if mass[i] > 0 else 0.0
    mean /= total
    for i in range(n):
        variance += mass[i] * (i - mean) ** 2 / total
    sd, h = math.sqrt(max(variance, 1 / 12)), (u[n - 1] - u[0]) / (n - 1)
    for i in range(n):
        x[i] = (i - mean) / sd
    wanted, own = np.empty(2 * order + 1), np.empty(1)
    _moments(x, mass, wanted)
    member[CENTRE], member[SCALE] = u[0] + mean * h, sd * h
    low, origin = max((floor - member[CENTRE]) / member[SCALE], -_RANGE), member[CENTRE] / member[SCALE]
    z, scratch, polynomial = np.empty(_NODES), np.empty(_NODES), member[POLYNOMIAL:]
    for i in range(_NODES):
        z[i] = low + (i + 0.5) * (_RANGE - low) / _NODES
    for tried in (6, 4, 3, 2, 0):
        if tried > order or (tried == 3 and not newton):
            continue
        if tried in (0, 3):
            _skewed(polynomial, wanted[3] if tried else 0.0)
        else:
            _by_parts(wanted, tried, (1.0, 0.0, 0.0) if newton else (origin * origin, 2 * origin, 1.0), polynomial)
        solved = True
        if newton and tried:
            solved = _newton(wanted, tried, z, scratch, polynomial)
            # Handing over to order 3 just where the two agree keeps the likelihood continuous.
            solved = solved and not (tried == 4 and -polynomial[4] < _ONE_MODE * min(wanted[3] ** 2, 0.25))
        else:
            _normalise(polynomial, z, scratch, own)
        if solved and _is_proper(polynomial, tried + tried % 2, z, low > -_RANGE):
            break
    member[ORDER], member[FAILED] = max(tried, 2), tried < order
    member[RESIDUAL] = max(-entropy / total - math.log(total / sd) - _fit(polynomial, wanted, order), 0.0)


@jit
def extent(member: np.ndarray, depth: float) -> tuple[float, float, float]:
    """The coordinates between which the log density of z is above `-depth`, and the width of its narrowest peak."""
    polynomial, low, high, bend, dz = member[POLYNOMIAL:], 0.0, 0.0, 1.0, 0.25
    left = middle = -math.inf
    for i in range(int(2 * _RANGE / dz) + 1):
        z = i * dz - _RANGE
        right = log_density(polynomial, z)
        if right > -depth:
            low, high = min(low, z - dz), max(high, z + dz)
        if i > 1 and middle > max(left, right, _NOTHING):
            bend = max(bend, (2 * middle - left - right) / dz**2)
        left, middle = middle, right
    while -depth < log_density(polynomial, low) < _NOTHING:
        low -= dz
    while -depth < log_density(polynomial, high) < _NOTHING:
        high += dz
    centre, scale = member[CENTRE], member[SCALE]
    return centre + scale * low, centre + scale * high, scale / math.sqrt(bend)
