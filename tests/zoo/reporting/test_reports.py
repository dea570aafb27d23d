import html
import re

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.zoo.reporting.browser import chromium, seen
from zoo.models import ConstantVolatility, LocalLevel, StochasticVolatility
from zoo.reporting import words

NAME, MODEL = "<b>x</b> $a_1$", "<script>alert(1)</script> $b$"
QUIET = {"seed": 1, "progress": False}
NILE = zoo.datasets.nile().rename(NAME).mask(lambda flow: flow.index.isin([1871, 1900, 1901, 1970]))


def text_of(path, part="body"):
    page = path.read_text(encoding="utf-8")
    found = re.search(rf'<section id="{part}".*?</section>|<{part}>.*</{part}>', page, re.DOTALL)[0]
    return html.unescape(re.sub("<[^>]*>", "", found))


@pytest.fixture(scope="module")
def fit():
    return zoo.fit(LocalLevel(), NILE, draws=400, chains=2, cores=1, **QUIET)


@pytest.fixture(scope="module")
def pages(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    comparison = zoo.compare({"level": LocalLevel(120.0, 40.0), MODEL: LocalLevel(170.0, 0.0)}, NILE, **QUIET)
    return {
        "fit": zoo.report(LocalLevel(), NILE, folder / "fit.html", posterior=fit, **QUIET),
        "comparison": zoo.report(comparison, folder / "comparison.html"),
    }


@pytest.mark.parametrize(("kind", "width"), [("fit", 1200), ("fit", 360), ("comparison", 360)])
def test_in_a_browser_names_show_as_typed_and_nothing_is_fetched(pages, kind, width):
    page = seen(pages[kind], width)
    assert NAME in page["title"]
    for name in [NAME] + [MODEL] * (kind == "comparison"):
        assert name in page["text"]
        assert name in page["figures"]
    assert not {"b", "script"} & set(page["tags"])
    assert page["requests"] == []
    assert all(link.startswith(("#", "data:")) for link in page["links"])
    assert page["overflow"] == 0
    assert page["smallest"] > 8


def test_a_report_prints_on_a_few_pages(pages, tmp_path):
    chromium(pages["fit"], f"--print-to-pdf={tmp_path / 'fit.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "fit.pdf").read_bytes())) <= 5


def test_a_fit_opens_with_its_finding_and_has_every_section(pages, fit):
    order = re.findall('<section id="([a-z]+)"', pages["fit"].read_text(encoding="utf-8"))
    assert order == ["finding", "data", "model", "parameters", "states", "diagnostics", "reproduce"]
    latest = zoo.smooth(LocalLevel(), NILE, posterior=fit)["level"].sel(stat="mean")[-1]
    assert f"The latest estimate of level is {latest:.0f} " in text_of(pages["fit"], "finding")
    assert f"noise_sd at {fit['posterior']['noise_sd'].mean():.0f} ±" in text_of(pages["fit"], "finding")


def test_a_comparison_opens_with_its_bayes_factor(pages):
    gap = zoo.loglik(LocalLevel(120.0, 40.0), NILE) - zoo.loglik(LocalLevel(170.0, 0.0), NILE)
    finding = text_of(pages["comparison"], "finding")
    assert f"favour “level” over “{MODEL}” by a Bayes factor of {words.ratio(gap)}." in finding


@pytest.mark.parametrize("kind", ["fit", "comparison"])
@pytest.mark.slow
def test_the_code_in_a_report_makes_the_same_report(pages, kind, tmp_path, monkeypatch):
    page = pages[kind].read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(html.unescape(re.findall("<pre>(.*?)</pre>", page, re.DOTALL)[-1]), {"data": NILE})
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page


def test_a_wrong_model_and_its_warnings_are_stated_first(tmp_path):
    prices = zoo.datasets.exchange_rates()["USD"][:300]
    with pytest.warns(zoo.ReliabilityWarning, match="look like prices"):
        finding = text_of(zoo.report(ConstantVolatility(0.0), prices, tmp_path / "r.html", **QUIET), "finding")
    assert "not well calibrated: the data run above the forecasts" in finding
    assert "differ from the real data in" in finding
    assert "the data look like prices" in finding


def test_a_posterior_of_other_data_is_pointed_out(fit, tmp_path):
    path = zoo.report(
        LocalLevel(), NILE[:3], tmp_path / "r.html", posterior=fit.isel(draw=slice(50), missing_dims="ignore")
    )
    assert "fitted to other data" in text_of(path, "finding")
    assert "not tested on fewer than 50 rows" in text_of(path, "diagnostics")


def test_a_particle_filters_report_gives_its_error(tmp_path):
    model = StochasticVolatility(0.9, 0.3, 0.0)
    returns = zoo.simulate(model, 60, seed=1)["observed"]
    path = zoo.report(model, returns, tmp_path / "r.html", method="particle", particles=1024, **QUIET)
    assert re.search(r"Log-likelihood−[\d.]+ ± [\d.]+particle", text_of(path, "finding"))


@pytest.mark.slow
def test_a_million_rows_stay_under_five_megabytes(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 10**6))
    data = pd.Series(noise[0] + 0.1 * noise[1].cumsum(), pd.date_range("2020", periods=10**6, freq="min"))
    path = zoo.report(LocalLevel(1.0, 0.1), data, tmp_path / "r.html", **QUIET)
    assert "1,000,000 rows" in text_of(path)
    assert path.stat().st_size < 5e6


def test_a_mistake_leaves_an_earlier_report_alone(fit, tmp_path):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    with pytest.raises(TypeError, match="a fit goes with its model"):
        zoo.report(fit, NILE, path)
    with pytest.raises(ValueError, match="is it of this model"):
        zoo.report(ConstantVolatility(), NILE.diff(), path, posterior=fit)
    assert [item.read_text() for item in tmp_path.iterdir()] == ["earlier"]


def test_numbers_are_written_to_the_precision_that_they_have():
    assert [words.ratio(np.log(x)) for x in (2.54, 149, 41_234, 3e20)] == ["2.5", "149", "41,000", "about 10²⁰"]
    assert words.ratio(5000) == "about 10²¹⁷¹"
    assert words.with_error(-926.2728, 0.029) == "−926.27 ± 0.03"
    assert [words.number(0.97761, 0.0104), words.number(1.234e-9), words.number(np.nan)] == ["0.978", "1.23e−09", "–"]
