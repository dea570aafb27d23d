"""Running named jobs on local processes or on a Dask cluster. A job that dies yields its exception."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import as_completed
from typing import Any

import cloudpickle
import loky

type Jobs = Mapping[Hashable, Callable[[], Any]]
type Outcomes = Iterator[tuple[Hashable, Any]]

#: One job to a core: BLAS must not start threads of its own.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def _call(pickled: bytes) -> Any:
    return cloudpickle.loads(pickled)()


def run_on_processes(jobs: Jobs, workers: int | None) -> Outcomes:
    """With one worker, jobs run in this process."""
    workers = workers or loky.cpu_count()
    if workers == 1:
        yield from ((name, job()) for name, job in jobs.items())
        return
    waiting, size = list(jobs), len(jobs)
    while waiting:
        group, finished = waiting[:size], set()
        with loky.ProcessPoolExecutor(min(workers, len(group)), env=_ONE_THREAD) as pool:
            futures = {pool.submit(_call, cloudpickle.dumps(jobs[name])): name for name in group}
            try:
                for future in as_completed(futures):
                    if not isinstance(future.exception(), loky.BrokenProcessPool) or len(group) == 1:
                        finished.add(futures[future])
                        yield futures[future], future.exception() or future.result()
            finally:
                pool.shutdown(kill_workers=True)
        waiting = [name for name in waiting if name not in finished]
        # A dying process takes the whole pool with it, so the next job runs alone to see if it is the cause.
        size = 1 if len(finished) < len(group) else len(waiting)


def run_on_cluster(jobs: Jobs, client: Any) -> Outcomes:
    """The scheduler reruns the work of a lost worker."""
    try:
        import distributed
    except ImportError:
        raise ImportError("a cluster needs Dask: install filterzoo with its [dask] extra") from None
    with contextlib.ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        futures = {client.submit(_call, cloudpickle.dumps(job), pure=False): name for name, job in jobs.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome
