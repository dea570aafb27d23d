"""Times one contestant inside its own environment, where only NumPy can be counted on."""

import importlib
import json
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.contestants import Job

# Least calls, most calls, and the seconds that are enough.
REPEATS = (5, 200, 1.0)
SAMPLER_REPEATS = (1, 3, 25.0)  # one stuck chain should not decide a comparison


def cpu_time() -> float:
    """Seconds used by all threads, and by child processes that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


CLOCKS = {"CPU": cpu_time, "wall": time.perf_counter}


def repeat(job: Job, clock: Callable[[], float], sampler: bool) -> dict[str, Any]:
    """Seconds and answers of each timed call, and the seconds of a first one that may compile."""
    seconds: list[float] = []
    answers = []

    def call(seed: int) -> None:
        start = clock()
        answer = job(seed)
        seconds.append(clock() - start)
        answers.append(answer)

    first, (least, most, enough) = 0.0, SAMPLER_REPEATS if sampler else REPEATS
    if not sampler:
        call(1)
        first = seconds.pop()
    while len(seconds) < least or (sum(seconds) < enough and len(seconds) < most):
        call(len(answers) + 1)
    return {"seconds": seconds, "answers": answers, "first": first}


def main(module: str, function: str, kind: str, clock: str, threads: str, output: str) -> None:
    if hasattr(os, "sched_setaffinity"):  # XLA sizes its thread pools by the cores that it may use
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(threads) :])
    prepare = getattr(importlib.import_module(f"benchmarks.contestants.{module}"), function)
    start = cpu_time()
    prepared = prepare()
    setup = cpu_time() - start
    if kind in ("cold", "warm"):
        result = prepared
    else:
        idioms = prepared if isinstance(prepared, dict) else {"": prepared}
        result = {
            idiom: repeat(job, CLOCKS[clock], kind == "posterior") | {"setup": setup / len(idioms)}
            for idiom, job in idioms.items()
        }
    Path(output).write_text(json.dumps(result, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
