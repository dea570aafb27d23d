"""Builds a contestant's environment, runs it there and collects its times and answers."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import arviz
import numpy as np

from benchmarks.cases import Case, Contestant
from benchmarks.worker import CLOCKS
from benchmarks.workloads import ROOT

PEERS = ROOT / ".peers"
TIME_LIMIT = 3600
PROCESS_REPEATS = {"cold": 1, "warm": 5}
THREAD_VARIABLES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM", "RAYON_NUM")


class DidNotRun(Exception):
    """A contestant could not be installed, or it stopped with an error."""


@dataclass(frozen=True)
class Timing:
    contestant: Contestant
    idiom: str
    seconds: float  # for one job, one step of it, or one effective draw
    setup: float | None  # preparation and compilation, where they are kept apart
    answers: list[Any]

    @property
    def label(self) -> str:
        return f"{self.contestant.label} ({self.idiom})" if self.idiom else self.contestant.label


def _call(command: list[Any], variables: dict[str, str] | None = None) -> None:
    try:
        done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True, timeout=TIME_LIMIT)
    except subprocess.TimeoutExpired:
        raise DidNotRun(f"no answer in {TIME_LIMIT} s") from None
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        lines = done.stderr.strip().splitlines()
        raise DidNotRun(lines[-1] if lines else f"exit status {done.returncode}")


def interpreter(environment: str | None) -> Path:
    """The environment's Python, installed anew whenever its pins have changed."""
    if environment is None:
        return Path(sys.executable)
    pins = ROOT / "benchmarks" / "peers" / f"{environment}.txt"
    folder = PEERS / environment
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if not (python.exists() and installed.exists() and installed.read_text() == pins.read_text()):
        print(f"  installing {environment}", file=sys.stderr)
        _call([sys.executable, "-m", "venv", "--clear", folder])
        _call([python, "-m", "pip", "install", "--quiet", "--requirement", pins])
        installed.write_text(pins.read_text())
    return python


def _run(case: Case, contestant: Contestant, python: Path, caches: Path) -> Any:
    variables = {f"{name}_THREADS": str(contestant.threads) for name in THREAD_VARIABLES} | {
        "PYTHONDONTWRITEBYTECODE": "",  # else packages that came with bytecode would start sooner than the rest
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
        "PYTENSOR_FLAGS": f"floatX=float64,base_compiledir={caches / 'pytensor'}",
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "FILTERZOO_CACHE": str(caches / "filterzoo"),
    }
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.json"
        function = contestant.function or case.name
        arguments = [contestant.module, function, case.kind, case.clock, str(contestant.threads), output]
        _call([python, "-m", "benchmarks.worker", *arguments], os.environ | variables)
        return json.loads(output.read_text())


def _whole_processes(case: Case, contestant: Contestant, python: Path) -> Timing:
    clock, seconds, answers = CLOCKS[case.clock], [], []
    with tempfile.TemporaryDirectory() as folder:
        if case.kind == "warm":
            _run(case, contestant, python, Path(folder))
        for repeat in range(PROCESS_REPEATS[case.kind]):
            caches = Path(folder) if case.kind == "warm" else Path(folder) / str(repeat)
            start = clock()
            answers.append(_run(case, contestant, python, caches))
            seconds.append(clock() - start)
    return Timing(contestant, "", min(seconds), None, [answer for answer in answers if answer is not None])


def _least_ess(draws: dict[str, list]) -> float:
    return min(float(arviz.ess(np.array(x), method="bulk")) for x in draws.values())


def measure(case: Case, contestant: Contestant) -> list[Timing]:
    """One timing for each of the contestant's idioms."""
    python = interpreter(contestant.environment)
    if case.kind in PROCESS_REPEATS:
        return [_whole_processes(case, contestant, python)]
    # Caches are kept between runs, because pymc-extras takes minutes to compile.
    runs = _run(case, contestant, python, PEERS / "caches" / contestant.module)
    timings = []
    for idiom, run in runs.items():
        seconds, answers = np.array(run["seconds"]), run["answers"]
        setup = run["setup"] + max(run["first"] - seconds.min(), 0)
        if case.kind == "posterior":
            seconds /= [_least_ess(draws) for draws in answers]
            answers = [answers[seconds.argmin()]]
        timings.append(Timing(contestant, idiom, seconds.min() / case.steps, setup, answers))
    return timings
