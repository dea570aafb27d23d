"""Runs the named cases, or all. Fails if answers differ or filterzoo does not run, but not for a slow one."""

import argparse
import sys

from benchmarks import table
from benchmarks.agreement import describe, disagreements
from benchmarks.cases import CASES, Case, Contestant
from benchmarks.measure import DidNotRun, Timing, measure


def run(case: Case) -> bool:
    print(f"{case.name}: {case.work}", file=sys.stderr)
    timings: list[Timing] = []
    failures: dict[Contestant, str] = {}
    for contestant in (case.ours, *case.peers):
        try:
            measured = measure(case, contestant)
        except DidNotRun as error:
            failures[contestant] = str(error)
            print(f"  {contestant.label} did not run: {error}", file=sys.stderr)
            continue
        timings += measured
        for timing in measured:
            answer = describe(case.kind, timing)
            print(f"  {timing.label:32}{table.speed(case, timing):>12}   {answer}", file=sys.stderr)
    differing = disagreements(case.kind, timings)
    for pair in differing:
        print(f"  {pair} give different answers", file=sys.stderr)
    table.write(case, table.row(case, timings, failures, differing))
    return not differing and case.ours not in failures


def main() -> None:
    cases = {case.name: case for case in CASES}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("case", nargs="*", help=", ".join(cases))
    names = parser.parse_args().case or list(cases)
    if unknown := [name for name in names if name not in cases]:
        parser.error(f"no case {unknown[0]!r}; the cases are {', '.join(cases)}")
    failed = [name for name in names if not run(cases[name])]
    print(table.OUTPUT)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
