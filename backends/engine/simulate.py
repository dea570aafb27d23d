"""Drawing paths of the state and the observation from a System."""

from functools import cache

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer, subkey
from backends.codegen.kernel import Kernel, compile_kernel
from backends.engine.steps import Steps
from backends.engine.table import Table
from backends.ir.expr import symbols
from backends.ir.graph import flat, substitute
from backends.ir.law import Law
from backends.ir.system import System


@cache
def _kernel(system: System, first: bool) -> Kernel:
    """From the state and previous observation to their successors, and then the derived values."""
    law = system.initial if first else system.transition
    flat_sources = flat(source.symbols for source in law.sources if source.name == "flat")
    state = Law(substitute(law.value, flat_sources, 0), law.pool).draw
    rest = substitute([*system.observation.draw, *system.derived_values], system.x, state)
    # Each path has its own previous value, which must not be read from the row that they share.
    previous = symbols("previous", len(system.layout["previous"]))
    outputs = substitute([*state, *rest], system.layout["previous"], previous)
    return compile_kernel(outputs, system.context, [system.x, previous])


@jit
def _run(
    kernels: tuple[int, int], theta: np.ndarray, values: np.ndarray, of_row: np.ndarray, start: int,
    table: np.ndarray, index: np.ndarray, key: int, size: int, lanes: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    paths, row = out.shape[2], 0
    for t in range(len(values)):
        call(
            kernels[min(start + t, 1)], pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0), 0,
            pointer(lanes, 0), pointer(out[row], 0), 0, paths, paths, paths, subkey(key, start + t), 0,
        )  # fmt: skip
        # A substep's observation is thrown away, and does not become the previous one.
        for k in range(len(lanes) if t == of_row[row] else size):
            for i in range(paths):
                lanes[k, i] = out[row, k, i]
        row += t == of_row[row]


def simulate(
    system: System, theta: np.ndarray, steps: Steps, paths: int, key: int, states: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """[row, System.quantities, path] and [row, series, path]. Observed increments are summed along the rows.

    Steps after the first row go on from `states`, which is [state, path]. A diffuse state starts at zero.
    """
    size, series, span = system.size, system.layout.series, system.layout.spans["previous"]
    previous = np.repeat(steps.values[0, span, None], paths, axis=1)
    lanes = np.concatenate([np.zeros((size, paths)) if states is None else states, previous])
    out = np.empty((len(steps.of_row), size + series + len(system.derived_values), paths))
    table = Table(system, steps)
    kernels = _kernel(system, steps.start == 0).address, _kernel(system, False).address
    _run(
        kernels,
        theta,
        steps.values,
        steps.of_row,
        steps.start,
        table(theta),
        table.index,
        key,
        size,
        lanes,
        out,
    )
    own = len(system.quantities) - len(system.derived_values)
    observed = out[:, size : size + series]
    if system.layout.increments:
        observed[0] *= steps.start > 0
        observed = np.cumsum(observed, axis=0)
    return np.concatenate([out[:, :own], out[:, size + series :]], axis=1), observed
