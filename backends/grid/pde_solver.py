"""The filter's loop: predict to the next row, weigh by its observation, and lay the nodes afresh."""

import math

import numpy as np

from backends.cache.jit import jit, jit_leaf
from backends.codegen.calls import call, pointer
from backends.grid import pde_lattice as lattice
from backends.grid import pde_motion as motion
from backends.grid.pde_equations import COEFFICIENTS, DRIFT, DRIFT_CHANGE, RATE
from backends.grid.pde_lattice import FIELDS, LEAST, LOG, MASS, MEAN, PLACE, TAINT, TRUSTED, VARIANCE
from backends.grid.pde_motion import DOWN, STAY, UP
from backends.grid.summary import summarise
from backends.ir.system import DT, TIME

#: What can go wrong at a step, as bits. The first two end the run.
IMPOSSIBLE, STIFF, TAILS, ROUGH, BLURRED, UNDEFINED = 1, 2, 4, 8, 16, 32
#: Columns of the tape, which has a line for each substep: its step, time, length and nodes, and their move.
ON_STEP, AT_TIME, SPAN, FIRST, LAST, SHIFT, GROWTH = range(7)
TAPE_WIDTH = 7
MOST_SUBSTEPS = 2_000_000
_SUBSTEPS_A_LAYING = 16
#: A known state is moved by Euler's rule, over this share of the gap at a time, until it has spread.
_POINT_SHARE = 1e-3

type Kernels = tuple[int, int, int, int, int]


@jit_leaf
def take_logs(kernels: Kernels, sheet: np.ndarray) -> None:
    n = sheet.shape[1]
    call(kernels[4], 0, 0, 0, 0, pointer(sheet, MASS * n), pointer(sheet, LOG * n), 0, n, n, n, 0, 0)


@jit_leaf
def take_masses(kernels: Kernels, sheet: np.ndarray, scratch: np.ndarray) -> float:
    """Normalise the log masses, and fill in the masses. Returns the logarithm of what their sum was."""
    n = sheet.shape[1]
    scratch[0] = lattice.peak_of(sheet[LOG])
    call(kernels[3], pointer(scratch, 0), 0, 0, 0, pointer(sheet, LOG * n), pointer(sheet, MASS * n), 0, n, n, n, 0, 0)
    total = scratch[0] + math.log(lattice.normalise(sheet))
    for i in range(n):
        sheet[LOG, i] = max(sheet[LOG, i] - total, LEAST)
    return total


@jit_leaf
def at_nodes(kernel: int, theta: np.ndarray, row: np.ndarray, sheet: np.ndarray, out: np.ndarray) -> None:
    n = sheet.shape[1]
    call(kernel, pointer(theta, 0), pointer(row, 0), 0, 0, pointer(sheet, 0), pointer(out, 0), 0, n, n, n, 0, 0)


@jit_leaf
def _mark_tails(kernels: Kernels, sheet: np.ndarray) -> None:
    take_logs(kernels, sheet)
    level = lattice.peak_of(sheet[LOG]) - TRUSTED
    for i in range(sheet.shape[1]):
        sheet[TAINT, i] = 1.0 if sheet[LOG, i] < level else sheet[TAINT, i]


@jit_leaf
def _follow(kernels: Kernels, source: np.ndarray, target: np.ndarray, floor: float, scratch: np.ndarray) -> None:
    if lattice.spacing_of(source) > 0:
        low, high = lattice.reach(source, floor)
        lattice.lay(target, low, high)
        lattice.resample(source, target)
    else:
        lattice.copy(source, target)
    total = take_masses(kernels, target, scratch)
    if target[PLACE, 0] - lattice.spacing_of(target) < floor:
        # A density may be singular at the floor, so mass that the interpolation missed belongs there.
        target[MASS, 0] += max(math.expm1(-total), -target[MASS, 0] / 2)
        lattice.normalise(target)
        take_logs(kernels, target)


@jit_leaf
def _leave_point(sheet: np.ndarray, local: np.ndarray, span: float, floor: float) -> None:
    centre = max(sheet[PLACE, 0] + span * (local[DRIFT, 0] + local[DRIFT_CHANGE, 0] * span / 2), floor)
    sd = math.sqrt(max(local[RATE, 0], 0.0) * span)
    mean, variance = lattice.average(sheet, sheet[MEAN]), lattice.average(sheet, sheet[VARIANCE])
    lattice.lay(sheet, max(centre - 9 * sd, floor), centre + 9 * sd)
    spread = lattice.spacing_of(sheet) > 0
    for i in range(sheet.shape[1]):
        sheet[MASS, i] = math.exp(-0.5 * ((sheet[PLACE, i] - centre) / sd) ** 2) if spread else 1.0
        sheet[MEAN, i], sheet[VARIANCE, i] = mean, variance
    lattice.normalise(sheet)


@jit_leaf
def _weigh(
    kernels: Kernels, theta: np.ndarray, row: np.ndarray, prior: np.ndarray, posterior: np.ndarray,
    floor: float, out: np.ndarray,
) -> bool:  # fmt: skip
    """Bayes' rule in logarithms. Returns whether the nodes had to be moved to hold the result."""
    n = prior.shape[1]
    lattice.copy(prior, posterior)
    for attempt in range(40):
        at_nodes(kernels[1], theta, row, posterior, out)
        for i in range(n):
            posterior[LOG, i] += out[0, i]
        logs, spacing = posterior[LOG], lattice.spacing_of(posterior)
        level = lattice.peak_of(logs) - TRUSTED
        if not (spacing > 0 and level > -math.inf):
            break
        low, high = lattice.reach(posterior, floor)
        below, above = logs[0] > level and posterior[PLACE, 0] - spacing > floor, logs[n - 1] > level
        if attempt == 39 or not (below or above or high - low < 0.4 * n * spacing):
            break
        lattice.lay(posterior, max(low - below * (high - low), floor), high + above * (high - low))
        lattice.resample(prior, posterior)
        edge = (
            lattice.peak_of(prior[LOG]) - TRUSTED + math.log(lattice.spacing_of(posterior) / lattice.spacing_of(prior))
        )
        for i in range(n):
            posterior[TAINT, i] = 1.0 if posterior[LOG, i] < edge else posterior[TAINT, i]
    return attempt > 0


@jit_leaf
def _transform(
    kernels: Kernels, theta: np.ndarray, row: np.ndarray, prior: np.ndarray, spare: np.ndarray, copies: int,
    out: np.ndarray, pit: np.ndarray,
) -> None:  # fmt: skip
    """The predictive probabilities. A sharp observation needs several interleaved copies of the nodes."""
    n, spacing = prior.shape[1], lattice.spacing_of(prior)
    for k in range(copies):
        lattice.copy(prior, spare)
        if copies > 1:
            low = prior[PLACE, 0] + spacing * ((k + 0.5) / copies - 1)
            lattice.lay(spare, low, low + n * spacing)
            lattice.resample(prior, spare)
            take_masses(kernels, spare, out[0])
        at_nodes(kernels[2], theta, row, spare, out)
        for j in range(len(pit)):
            pit[j] += lattice.average(spare, out[j]) / copies


@jit
def run(
    kernels: Kernels, theta: np.ndarray, values: np.ndarray, first: bool, seen: np.ndarray, restart: np.ndarray,
    floor: float, varying: bool, sheet: np.ndarray, blur: np.ndarray, log_predictive: np.ndarray,
    faults: np.ndarray, pit: np.ndarray, sheets: np.ndarray, tape: np.ndarray,
) -> int:  # fmt: skip
    """Filter the steps, changing `sheet` and `blur`. Empty outputs are skipped. Returns the count of substeps."""
    n, count = sheet.shape[1], 0
    spare, padded, chances = np.empty((FIELDS, n)), np.zeros((FIELDS, n + 2)), np.zeros((3, n + 2))
    local, out, clock = np.empty((COEFFICIENTS, n)), np.empty((pit.shape[1], n)), np.empty(1)
    for t in range(len(values)):
        row = values[t]
        if restart[t]:
            for i in range(n):
                sheet[MEAN, i] = sheet[VARIANCE, i] = 0.0
        left = whole = 0.0 if first and t == 0 else row[DT]
        span, lost, substeps, longest = 0.0, 0.0, 0, whole / _SUBSTEPS_A_LAYING if varying else whole
        while whole > 0:
            clock[0] = row[TIME] - left
            motion.survey(kernels[0], theta, row, clock, sheet, local)
            lost += motion.accrue(sheet, local, span)
            if not lattice.normalise(sheet) > 1e-100 or substeps > MOST_SUBSTEPS:
                faults[t] = STIFF if substeps > MOST_SUBSTEPS else IMPOSSIBLE | UNDEFINED
                return count
            if left == 0:
                break
            is_point = lattice.spacing_of(sheet) == 0
            if is_point:
                span, shift, growth = min(left, _POINT_SHARE * whole), 0.0, 0.0
            else:
                span, shift, growth = motion.plan(sheet, local, floor, min(left, longest), whole)
            if count < len(tape):
                line = float(t), clock[0], span, sheet[PLACE, 0], sheet[PLACE, n - 1], shift, growth
                for k in range(len(line)):
                    tape[count, k] = line[k]
            motion.accrue(sheet, local, span)
            if is_point:
                _leave_point(sheet, local, span, floor)
            else:
                blur[0] *= (1 + growth / lattice.spacing_of(sheet)) ** 2
                blur[0] += motion.find_chances(sheet, local, floor, span, shift, growth, chances)
                motion.mix(sheet, chances[UP, :n], chances[STAY, 1 : n + 1], chances[DOWN, 2:], padded)
                for i in range(n):
                    sheet[PLACE, i] += shift + growth * i
            left, substeps, count = left - span, substeps + 1, count + 1
            if substeps % _SUBSTEPS_A_LAYING == 0 and left > 0:
                _mark_tails(kernels, sheet)
                lattice.copy(sheet, spare)
                _follow(kernels, spare, sheet, floor, clock)

        _mark_tails(kernels, sheet)
        before = lattice.variance_of(sheet)
        faults[t] = UNDEFINED * (lost > 1e-6) + BLURRED * (blur[0] > 0.03 * before)
        if lattice.spacing_of(sheet) > 0 and lattice.roughness(sheet) > 0.15:
            faults[t] |= ROUGH
        if seen[t]:
            moved = _weigh(kernels, theta, row, sheet, spare, floor, out)
            log_predictive[t] = take_masses(kernels, spare, clock)
            if not log_predictive[t] > -math.inf:
                faults[t] = IMPOSSIBLE
                return count
            if kernels[2]:
                _transform(kernels, theta, row, sheet, np.empty((FIELDS, n)), 32 if moved else 1, out, pit[t])
        else:
            lattice.copy(sheet, spare)
        _follow(kernels, spare, sheet, floor, clock)
        if lattice.average(sheet, sheet[TAINT]) > 0.01:
            faults[t] |= TAILS
            for i in range(n):
                sheet[TAINT, i] = 0.0
        if lattice.spacing_of(sheet) > 0:
            faults[t] |= ROUGH * (lattice.roughness(sheet) > 0.15)
            blur[0] *= min(lattice.variance_of(sheet) / before, 1.0) ** 2
        if len(sheets):
            lattice.copy(sheet, sheets[t])
    return count


@jit
def describe(kernel: int, theta: np.ndarray, values: np.ndarray, sheets: np.ndarray, summary: np.ndarray) -> None:
    """Summarise the quantities that the kernel gives, at each step."""
    out = np.empty((summary.shape[1], sheets.shape[2]))
    for t in range(len(sheets)):
        at_nodes(kernel, theta, values[t], sheets[t], out)
        for k in range(len(out)):
            summarise(sheets[t, MASS], out[k], 1, summary[t, k])
