"""The `zoo` command. Results go to standard output or a file; progress and warnings to standard error."""

import inspect
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter

import zoo
from zoo.command.options import Reading, Running, Switch

app = App(
    name="zoo",
    version=zoo.__version__,
    help="State-space models for finance. A MODEL is a zoo name, such as StochasticVolatility or "
    "'LocalLevel(1, 0.5)', or your own file.py:Class.",
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)
Settings = Annotated[list[str] | None, Parameter(name="--set", negative="", help="Fix a field, as name=value.")]
Output = Annotated[Path | None, Parameter(name=["--output", "-o"], help="A .nc, .csv, .tsv, .xlsx or .parquet file.")]
Posterior = Annotated[Path | None, Parameter(help="A .nc file written by `zoo fit`.")]


def _start(model: str, settings: list[str] | None, output: Path | None, *suffixes: str) -> Any:
    from zoo.command.loading import load_model
    from zoo.command.output import check_destination

    check_destination(output, *suffixes)
    return load_model(model, settings)


def _fit_in(path: Path | None) -> Any:
    return None if path is None else zoo.load(path)


def _deliver(result: Any, dimension: str, output: Path | None) -> None:
    from zoo.command.output import along, deliver

    deliver(result, lambda: along(result, dimension), output, for_reading=dimension != "time")


@app.command
def models() -> None:
    """List the zoo's models."""
    from zoo.command.loading import is_model_class

    for name in sorted(zoo.models.__all__):
        if is_model_class(kind := getattr(zoo.models, name)):
            fields = ", ".join(list(inspect.signature(kind).parameters)[:-1])
            print(f"{name}({fields})\n    {(inspect.getdoc(kind) or '').splitlines()[0]}")


@app.command
def explain(model: str, /, *, settings: Settings = None) -> None:
    """Show a model's structure, and which engines apply to it."""
    print(zoo.explain(_start(model, settings, None)))


@app.command
def simulate(
    model: str,
    rows: int,
    /,
    *,
    settings: Settings = None,
    dt: float | None = None,
    seed: int | None = None,
    output: Output = None,
) -> None:
    """Simulate states and observations.

    Args:
        dt: The time between rows, for a continuous-time model.
        seed: Makes the result repeatable.
    """
    from zoo.data.axes import check_row_count

    check_row_count(rows)
    times = rows if dt is None else [dt * row for row in range(rows)]
    _deliver(zoo.simulate(_start(model, settings, output), times, seed=seed), "time", output)


@app.command
def filter(
    model: str,
    data: Path,
    /,
    *,
    settings: Settings = None,
    posterior: Posterior = None,
    smooth: Switch = False,
    output: Output = None,
    reading: Reading | None = None,
    running: Running | None = None,
) -> None:
    """Estimate the states, row by row.

    Args:
        smooth: Use all the data for every row.
    """
    built = _start(model, settings, output)
    values, inputs = (reading or Reading()).load(data)
    keywords = (running or Running()).keywords(inputs)
    result = (zoo.smooth if smooth else zoo.filter)(built, values, posterior=_fit_in(posterior), **keywords)
    print(f"method {result.attrs['method']} ({result.attrs['accuracy']})", file=sys.stderr)
    _deliver(result, "time", output)


@app.command
def fit(
    model: str,
    data: Path,
    /,
    *,
    settings: Settings = None,
    draws: int | None = None,
    chains: int | None = None,
    output: Output = None,
    reading: Reading | None = None,
    running: Running | None = None,
) -> None:
    """Infer the parameters. A .nc file holds all the draws; other outputs hold their summary.

    Args:
        draws: Draws in each chain.
        chains: The number of chains.
    """
    built = _start(model, settings, output)
    values, inputs = (reading or Reading()).load(data)
    import arviz

    from zoo.command.output import deliver

    sizes: dict[str, Any] = {name: n for name, n in {"draws": draws, "chains": chains}.items() if n is not None}
    result = zoo.fit(built, values, **sizes, **(running or Running()).keywords(inputs))
    deliver(result, lambda: arviz.summary(result, round_to="none").rename_axis("parameter"), output, for_reading=True)


@app.command
def compare(
    *models_then_data: str, output: Output = None, reading: Reading | None = None, running: Running | None = None
) -> None:
    """Rank two or more models by their evidence. With --output FILE.html, write a report."""
    if len(models_then_data) < 3:
        raise ValueError("give two or more models, and then the data file")
    *names, data = models_then_data
    built = {name: _start(name, None, output, "html", "nc", "csv", "tsv", "xlsx", "parquet") for name in names}
    values, inputs = (reading or Reading()).load(Path(data))
    result = zoo.compare(built, values, **(running or Running()).keywords(inputs))
    if output is not None and output.suffix.lower() == ".html":
        zoo.report(result, values, output)
        print(output)
    else:
        _deliver(result, "model", output)


@app.command
def report(
    model: str,
    data: Path,
    /,
    *,
    settings: Settings = None,
    posterior: Posterior = None,
    output: Annotated[Path, Parameter(name=["--output", "-o"], help="The HTML file.")] = Path("report.html"),
    reading: Reading | None = None,
    running: Running | None = None,
) -> None:
    """Fit a model, unless it is fixed or a fit is given, and write a self-contained HTML report."""
    built = _start(model, settings, output, "html", "htm")
    values, inputs = (reading or Reading()).load(data)
    zoo.report(built, values, output, posterior=_fit_in(posterior), **(running or Running()).keywords(inputs))
    print(output)


def _fail(message: object, status: int) -> int:
    print(f"zoo: {' '.join(str(message).split())}", file=sys.stderr)
    return status


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 2 for a wrong command line, and 1 for a mistake in a model or its data."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"zoo: warning: {message}", file=sys.stderr)
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except CycloptsError as error:
            return _fail(f"{error} See zoo --help.", 2)
        except KeyboardInterrupt:
            return _fail("interrupted", 130)
        except BrokenPipeError:
            # The reader, such as `head`, has what it wants. Python must not try to flush the rest.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            return _fail(f"{error.filename}: {error.strerror}" if error.filename else error, 1)
        except (ValueError, TypeError, MemoryError) as error:
            return _fail(error, 1)
    return 0
