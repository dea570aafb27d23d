"""Run the case studies, and keep their reports and executed notebooks."""

import argparse
import os
import sys
import time
from pathlib import Path

from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

from case_studies.runner import notebooks, run


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m case_studies", description=__doc__)
    parser.add_argument("studies", nargs="*", help="numbers or parts of names; by default, all")
    parser.add_argument("--small", action="store_true", help="run at the size that the tests use")
    parser.add_argument("--output", type=Path, default=Path("output/studies"), help="default: %(default)s")
    given, every = parser.parse_args(arguments), notebooks()
    for word in given.studies:
        if not any(word in path.stem for path in every):
            parser.error(f"no study matches {word!r}; there are {', '.join(path.stem for path in every)}")
    failed = []
    for path in every:
        if given.studies and not any(word in path.stem for word in given.studies):
            continue
        print(f"{path.stem} ...", end=" ", flush=True)
        start = time.monotonic()
        try:
            run(path, given.output, small=given.small or bool(os.environ.get("FILTERZOO_SMALL")))
            print(f"{time.monotonic() - start:.0f} s")
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            failed.append(path.stem)
            print("failed", flush=True)
            print(error, file=sys.stderr)
    print(f"Reports and executed notebooks are in {given.output.resolve()}")
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
