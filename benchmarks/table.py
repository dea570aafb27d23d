"""Writes the results as one Markdown table, keeping the rows of cases that were not rerun."""

import platform
import re
from pathlib import Path

from benchmarks.cases import CASES, Case, Contestant
from benchmarks.measure import PROCESS_REPEATS, Timing
from benchmarks.worker import REPEATS, SAMPLER_REPEATS
from benchmarks.workloads import ROOT

OUTPUT = ROOT / "output" / "benchmarks.md"
COLUMNS = ("case", "work", "filterzoo", "peers", "ratio", "target", "answers", "method")
NOTES = """\
The ratio is the best peer's time over filterzoo's, so more is better. Each contestant runs in a process of its own,
on one thread unless stated, and in float64, though filterzoo draws its normals, and finds the grid's likelihood for
samplers, in float32. Where several idioms of a library were timed, the fastest counts. Set-up is preparation and
compilation, and is not in the ratio; it is shorter once an earlier run has filled `.peers/caches/`. ESS is the least
bulk effective sample size over the parameters, a noisy estimate.
The models are in `benchmarks/workloads.py`, and the versions in `benchmarks/peers/` and `constraints.txt`.
"""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ", AVX2" if "avx2" in text else ""
    return (name[1] if name else platform.processor() or platform.machine()) + vectors


def _figure(x: float) -> str:
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}"


def speed(case: Case, timing: Timing) -> str:
    seconds = timing.seconds
    if case.kind == "posterior":
        return f"{_figure(1 / seconds)} ESS/s"
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_figure(seconds * scale)} {unit}"


def _method(case: Case) -> str:
    if case.kind == "posterior":
        return f"{case.clock} time, warm-up included, best of up to {SAMPLER_REPEATS[1]} seeds"
    if case.kind in PROCESS_REPEATS:
        runs = PROCESS_REPEATS[case.kind]
        return f"{case.clock} time of the whole process, " + (f"best of {runs}" if runs > 1 else "one run")
    each = f", mean over {case.steps:,} steps" if case.steps > 1 else ""
    return f"{case.clock} time{each}, best of {REPEATS[0]} or more"


def row(case: Case, timings: list[Timing], failures: dict[Contestant, str], differing: list[str]) -> str:
    # Slowest first, so that each contestant's fastest idiom is the one left.
    best = {timing.contestant: timing for timing in sorted(timings, key=lambda timing: -timing.seconds)}

    def entry(timing: Timing) -> str:
        setup = "" if timing.setup is None else f", set-up {timing.setup:.1f} s"
        is_peer = timing.contestant != case.ours and case.ours in best
        times = f" ({_figure(timing.seconds / best[case.ours].seconds)}×)" if is_peer else ""
        return f"{timing.label}: **{speed(case, timing)}**{times}{setup}"

    def cell(contestant: Contestant) -> str:
        if contestant in failures:
            return f"{contestant.label} did not run: {failures[contestant]}"
        return "<br>".join(entry(timing) for timing in timings if timing.contestant == contestant)

    ratio, target = "", "" if case.target is None else f"{_figure(case.target)}×"
    rivals = [best[peer].seconds for peer in case.peers if peer in best]
    if rivals and case.ours in best and not differing:
        times = min(rivals) / best[case.ours].seconds
        ratio = f"**{_figure(times)}×**"
        if case.target is not None:
            target += ", met" if times >= case.target else ", missed"
    compared = sum(bool(timing.answers) for timing in best.values()) > 1
    answers = "DIFFER: " + "; ".join(differing) if differing else "agree" if compared else "not compared"
    peers = "<br>".join(map(cell, case.peers))
    cells = (case.name, case.work, cell(case.ours), peers, ratio, target, answers, _method(case))
    return "| " + " | ".join(text.replace("|", "\\|") for text in cells) + " |"


def write(case: Case, line: str) -> None:
    heading = f"# Benchmarks\n\nProcessor: {processor()}. Python {platform.python_version()}.\n\n"
    before = OUTPUT.read_text() if OUTPUT.exists() else ""
    # Rows from another processor would be mislabelled.
    kept = re.finditer(r"^\| (\w+) \|.*", before if before.startswith(heading) else "", re.MULTILINE)
    rows = {match[1]: match[0] for match in kept} | {case.name: line}
    lines = ["| " + " | ".join(COLUMNS) + " |", "|---" * len(COLUMNS) + "|"]
    lines += [rows[each.name] for each in CASES if each.name in rows]
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(heading + "\n".join(lines) + "\n\n" + NOTES)
