"""The filter's loop with a look at the cloud around each step, for all that goes beyond the likelihood."""

from typing import NamedTuple

import numpy as np

from backends.cache.jit import jit
from backends.codegen.calls import call, pointer, subkey
from backends.smc.barrier import meet
from backends.smc.driver import RESAMPLED, SIDE, Plan, Work, run
from backends.smc.summaries import concentration, moments, summarise

#: Families are founded anew after this many resamplings, and read for as many more before they count.
_GENERATIONS = 8


class Watch(NamedTuple):
    """Kernel addresses and outputs. An output that is not wanted has no columns."""

    readout: int
    first_pit: int
    pit: int
    #: Whether each step ends a row; substeps are not summarised.
    is_row: np.ndarray
    #: Room for the readout kernel's output.
    read: np.ndarray
    summary: np.ndarray
    chances: np.ndarray
    variance: np.ndarray
    clouds: np.ndarray
    parents: np.ndarray
    #: Carried: each particle's older and younger founder, then the resampling count and last concentration.
    families: np.ndarray
    ledger: np.ndarray


@jit
def _variance_added(watch: Watch, ancestors: np.ndarray, resampled: bool, weights: np.ndarray) -> float:
    """The log-likelihood's variance grows as weighting concentrates on few families (Lee and Whiteley 2018).

    Old families die out, so they are traced from a bounded time back, as in Olsson and Douc (2019).
    """
    older, younger, count = watch.families[0], watch.families[1], len(weights)
    if resampled:
        watch.ledger[0] += 1
        renew = watch.ledger[0] % _GENERATIONS == 0
        before = watch.families.copy()
        for i in range(count):
            older[i] = before[1 if renew else 0, ancestors[i]]
            younger[i] = i if renew else before[1, ancestors[i]]
        watch.ledger[1] = concentration(older, np.ones(count))
    before_step, watch.ledger[1] = watch.ledger[1], concentration(older, weights)
    return watch.ledger[1] - before_step


@jit
def _summarise_step(watch: Watch, weights: np.ndarray, out: np.ndarray, thread: int, threads: int) -> None:
    size = len(out)
    for k in range(thread, size, threads):
        summarise(watch.read[k], weights, out[k])
        if len(watch.read) > size:
            mean, between, _ = moments(watch.read[size + k], weights)
            out[k, 0], out[k, 1] = mean, np.sqrt(between + moments(watch.read[2 * size + k], weights)[0])


@jit
def run_watched(
    plan: Plan, theta: np.ndarray, values: np.ndarray, table: np.ndarray, index: np.ndarray, start: int, key: int,
    work: Work, thread: int, scalars: np.ndarray, record: np.ndarray, watch: Watch,
) -> int:  # fmt: skip
    count = work.cloud.shape[2]
    for t in range(len(values)):
        params, row, solved = pointer(theta, 0), pointer(values[t], 0), pointer(table[index[t]], 0)
        own_key = subkey(subkey(key, start + t), -3)
        if thread == 0 and watch.pit and watch.is_row[t]:
            kernel, old = watch.pit if start + t else watch.first_pit, pointer(work.cloud[int(scalars[SIDE])], 0)
            call(kernel, params, row, solved, 0, old, 0, pointer(watch.chances[t], 0), count, count, 0, own_key, 0)
        meet(work.counters, thread)
        if not run(plan, theta, values[t : t + 1], table, index[t:], start + t, key, work, thread, scalars, record[t:]):
            return t
        cloud, reading = work.cloud[int(scalars[SIDE])], watch.readout != 0 and watch.is_row[t]
        if thread == 0:
            resampled = record[t, RESAMPLED] > 0
            watch.variance[t] = _variance_added(watch, work.ancestors, resampled, cloud[-1])
            if reading:
                out = pointer(watch.read, 0)
                call(watch.readout, params, row, solved, 0, pointer(cloud, 0), out, 0, count, count, count, own_key, 0)
            for i in range(watch.parents.shape[1]):
                watch.parents[t, i] = work.ancestors[i] if resampled else i
                for lane in range(len(cloud)):
                    watch.clouds[t, lane, i] = cloud[lane, i]
        meet(work.counters, thread)
        if reading:
            _summarise_step(watch, cloud[-1], watch.summary[t], thread, len(work.counters))
    return len(values)
