"""The report of a comparison."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from zoo.data.axes import as_table
from zoo.reporting import plot, sections
from zoo.reporting.page import Block, Chart, Code, Heading, KeyFigure, Page, Panels, Table, Text
from zoo.reporting.plot.canvas import AS_TYPED
from zoo.reporting.scale import BEST, UNDECIDED
from zoo.reporting.words import counted, fixed, listed, number, percent, ratio, with_error


def observed_table(comparison: xr.Dataset) -> pd.DataFrame:
    observed = comparison["observed"]
    return as_table(observed.rename(observed["series"].item()) if observed.ndim == 1 else observed)


def _chance(probability: float) -> str:
    return "> 99.9%" if probability > 0.999 else "< 0.1%" if probability < 0.001 else percent(probability)


def _odds(row: Any) -> str:
    return ratio(-row.log_bayes_factor)


def _headline(best: Any, second: Any, count: int) -> str:
    a, b = f"“{best.Index}”", f"“{second.Index}”"
    if second.verdict == UNDECIDED:
        gap, error = fixed(-second.log_bayes_factor, 2), fixed(second.log_bayes_factor_mcse, 2)
        return f"It is undecided between {a} and {b}: their log evidences differ by {gap}, with an error of {error}."
    rival = f"the next best, {b}," if count > 2 else b
    return f"The data favour {a} over {rival} by a Bayes factor of {_odds(second)}. That evidence is {second.verdict}."


def _forecasting(table: pd.DataFrame, rows: int) -> str:
    top = table.index[table["score_verdict"] == BEST][0]
    level = [f"“{name}”" for name in table.index[table["score_verdict"] == UNDECIDED]]
    rest = (
        f"but its lead over {listed(level)} is within its error, and so undecided" if level else "by more than chance"
    )
    return f"Forecasting the last {counted(rows, 'row')} one step ahead, “{top}” scores highest, {rest}."


def _ranking(comparison: xr.Dataset, table: pd.DataFrame) -> list[Block]:
    each: list[Any] = list(table.itertuples())
    evidence = [
        [
            row.Index,
            row.verdict,
            with_error(row.log_bayes_factor, row.log_bayes_factor_mcse),
            _chance(row.probability),
            with_error(row.log_evidence, row.mcse),
        ]
        for row in each
    ]
    scores = [
        [
            row.Index,
            with_error(row.score, row.score_se),
            with_error(row.score_difference, row.score_difference_se),
            row.score_verdict,
        ]
        for row in each
    ]
    return [
        Table(
            ["Model", "Evidence against it", "Log Bayes factor", "Probability", "Log evidence"],
            evidence,
            "Evidence is the probability of the data with states and parameters integrated out, so it depends on the "
            "priors. Errors are Monte Carlo errors. Bayes factors of 3, 12 and 150 begin positive, strong and "
            "decisive evidence. The probabilities take the models to be equally likely beforehand.",
            wordy=[1],
        ),
        Chart(
            lambda ax: plot.bayes_factors(comparison, ax=ax),
            f"Evidence as the rows arrive, against “{table.index[0]}”. Outside the grey band it is decisive. A steady "
            "slope is a lasting difference; a step is one surprising row.",
        ),
        Table(
            ["Model", "Predictive score", "Against the highest", "Verdict"],
            scores,
            f"The log density of each of the last {counted(comparison.attrs['scored_rows'], 'row')}, given only "
            "the rows before it, summed, with standard errors. The priors matter less here than in the evidence.",
            wordy=[3],
        ),
    ]


def _models(comparison: xr.Dataset, table: pd.DataFrame) -> list[Block]:
    blocks: list[Block] = []
    for name, row in table.iterrows():
        blocks += [Heading(str(name)), Text(f"{row['summary']} Method: {row['method']} ({row['accuracy']}).")]
        blocks.append(Code("\n\n".join(filter(None, [row["equations"], row["priors"]]))))
        estimates = pd.DataFrame(comparison["estimate"].sel(model=name).to_pandas()).dropna(how="all")
        rows = [
            [str(label), *(number(own[stat], own["sd"]) for stat in ("mean", "sd", "q05", "q95"))]
            for label, own in estimates.iterrows()
        ]
        blocks += [Table(["Posterior", "Mean", "SD", "5%", "95%"], rows)] * bool(rows)
    return blocks


def _histogram(name: str, pit: xr.DataArray, ax: Any) -> None:
    plot.pit(pit, ax=ax).set_title(name, loc="left", fontsize="medium", fontweight="bold", **AS_TYPED)


def _diagnostics(found: dict[str, list[sections.Calibration]]) -> list[Block]:
    worst = {name: each[0] for name, each in found.items() if each}
    if not worst:
        return [Text(f"Calibration takes {sections.FEWEST_ROWS} rows, and a method that gives forecast probabilities.")]
    several = " Each model's worst series is shown." * any(len(each) > 1 for each in found.values())
    return [
        Panels(
            [partial(_histogram, name, one.pit) for name, one in worst.items()],
            "Where each row fell in its one-step forecast, at the posterior mean of the parameters. Under the true "
            f"model the bars are level, and 95% of them end in the grey band.{several}",
        ),
        Table(
            ["p-values", *sections.TESTS],
            [[name, *one.cells()] for name, one in worst.items()],
            "The best of several models may still be wrong. Marked rows fail a test at the 1% level.",
            flagged=[i for i, one in enumerate(worst.values()) if one.failures],
        ),
    ]


def comparison_page(comparison: xr.Dataset) -> Page:
    data = observed_table(comparison)
    table = comparison[[name for name, values in comparison.items() if values.dims == ("model",)]].to_pandas()
    if len(table) < 2 or table["verdict"].iloc[0] != BEST or not table["log_evidence"].is_monotonic_decreasing:
        raise ValueError("the comparison was reordered or lost its best model; report it as zoo.compare gave it")
    best, second = list[Any](table.itertuples())[:2]
    found = {name: sections.calibrations(comparison["pit"].sel(model=name)) for name in table.index}
    page = Page("Model comparison", f"{len(table)} models of {sections.subject(data)}", sections.extent(data))
    page.findings = [_headline(best, second, len(table))]
    if (table["score_verdict"] == BEST).any():
        page.findings.append(_forecasting(table, comparison.attrs["scored_rows"]))
    page.findings.append(sections.calibration_finding(found[best.Index], "The first-ranked model's"))
    page.warnings = comparison.attrs.get("warnings", "").splitlines() + [
        f"{name}: method {row['method']} approximates the likelihood, and the errors shown do not allow for that."
        for name, row in table.iterrows()
        if row["accuracy"] not in ("exact", "monte carlo")
    ]
    page.key_figures = [
        KeyFigure("Ranked first", best.Index, f"of {len(table)} models"),
        KeyFigure("Bayes factor", _odds(second), f"over {second.Index}: {second.verdict}"),
        KeyFigure("Posterior probability", _chance(best.probability), "from equal odds"),
    ]
    code = [
        "models = {",
        *(f"    {name!r}: {source}," for name, source in table["code"].items()),
        "}",
        f"comparison = zoo.compare(models, data, {comparison.attrs['arguments']})",
        'zoo.report(comparison, "report.html")',
    ]
    page.sections = {
        "Ranking": _ranking(comparison, table),
        "Data": sections.data_section(data),
        "Models": _models(comparison, table),
        "Diagnostics": _diagnostics(found),
        "Reproduce": sections.reproduction(data, code),
    }
    return page
