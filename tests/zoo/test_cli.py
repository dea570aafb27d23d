import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.cli import main

KNOWN = "StochasticVolatility(0.95, 0.2, gamma=-1)"
SPEC = """
import pymc as pm, zoo

class Mine(zoo.Model):
    slope = zoo.Param(pm.Normal.dist(0, 3))

    def initial(self):
        return {"=cmd": pm.Normal.dist(0, 1)}

    def transition(self, state, step):
        return {"=cmd": pm.Normal.dist(0.5 * state["=cmd"], 1)}

    def observation(self, state, step):
        return pm.Normal.dist(state["=cmd"] + self.slope * step.input("volume"), 1)

class Broken(Mine):
    def observation(self, state, step):
        return undefined
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command beside a file of simulated prices and a user's spec."""
    monkeypatch.chdir(tmp_path)
    returns = zoo.simulate(zoo.models.StochasticVolatility(0.95, 0.2, -1), 200, seed=1).observed.to_numpy()
    table = {"Close": 100 * np.exp(np.cumsum(returns) / 100), "Volume": np.cos(np.arange(200))}
    pd.DataFrame(table, pd.date_range("2020-01-01", periods=200, name="Date")).to_csv("prices.csv")
    (tmp_path / "spec.py").write_text(SPEC)
    return lambda *arguments: (main(list(arguments)), *capsys.readouterr())


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def test_help_imports_no_pymc():
    script = "import sys; from zoo.cli import main; main(['fit', '--help']); print('pymc' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--returns" in output
    assert output.split()[-1] == "False"


def test_models_explain_and_simulate(run):
    assert "StochasticVolatility(rho, sigma, gamma)" in run("models")[1]
    assert "linear and Gaussian" in run("explain", "spec.py:Mine")[1]
    expected = zoo.simulate(zoo.models.StochasticVolatility(0.95, 0.2, -1), 5, seed=3).observed
    np.testing.assert_allclose(table(run("simulate", KNOWN, "5", "--seed", "3")[1])["observed"], expected)


def test_filter_prints_the_librarys_answer_and_nothing_else(run):
    status, out, err = run("filter", KNOWN, "prices.csv", "--column", "close", "--returns", "--demean")
    returns = zoo.log_returns(zoo.read("prices.csv", "Close"), percent=True)
    expected = zoo.filter(zoo.models.StochasticVolatility(0.95, 0.2, -1), returns - returns.mean())
    np.testing.assert_allclose(table(out)["volatility_q95"], expected["volatility"].sel(stat="q95"))
    assert (status, err) == (0, "method grid (exact)\n")


def test_a_users_model_with_inputs_and_a_name_like_a_formula(run):
    out = run("filter", "spec.py:Mine", "prices.csv", "--input", "volume", "--set", "slope=2", "--returns")[1]
    assert out.startswith("time,'=cmd_mean,")


def test_prices_passed_as_returns_draw_a_warning(run):
    assert (
        "zoo: warning: ConstantVolatility models returns"
        in run("filter", "ConstantVolatility(9)", "prices.csv", "--column", "Close")[2]
    )


def test_fit_then_report_and_compare(run, tmp_path):
    data = ("prices.csv", "--column", "Close", "--returns", "--seed", "1")
    assert list(table(run("fit", "ConstantVolatility", *data)[1]).index) == ["gamma"]
    assert run("fit", "ConstantVolatility", *data, "-o", "fit.nc")[:2] == (0, "")
    assert run("report", "ConstantVolatility", *data, "--posterior", "fit.nc")[:2] == (0, "report.html\n")
    assert "ConstantVolatility" in (tmp_path / "report.html").read_text()
    ranked = table(run("compare", KNOWN, "ConstantVolatility(2)", *data)[1])
    assert ranked["log_evidence"].idxmax() == KNOWN


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["filter", "StochasticVolatilty", "prices.csv"], 1, "Did you mean 'StochasticVolatility'"),
        (["filter", KNOWN, "absent.csv"], 1, "absent.csv"),
        (["filter", KNOWN, "prices.csv", "--column", "Open"], 1, "Close"),
        (["filter", KNOWN, "prices.csv"], 1, "the data has 2 (Close, Volume)"),
        (["filter", KNOWN, "prices.csv", "-o", "out.png"], 1, "must end in one of"),
        (["filter", KNOWN, "prices.csv", "--colum", "x"], 2, "--colum"),
        (["filter", KNOWN], 2, "DATA"),
        (["simulate", "StochasticVolatility", "5"], 1, "no value for rho"),
        (["simulate", KNOWN, "5", "--set", "rho=2"], 1, "outside the support"),
        (["explain", "StochasticVolatility(rho=open('x'))"], 1, "no model 'open'"),
        (["explain", "spec.py:Yours"], 1, "Valid names: Mine, Broken"),
        (["explain", "spec.py:Broken"], 1, "in observation(): NameError"),
        (["explain", "absent.py:Mine"], 1, "absent.py"),
    ],
)
def test_a_mistake_is_one_line_and_a_status(run, arguments, status, message):
    found, out, err = run(*arguments)
    errors = [line for line in err.splitlines() if not line.startswith("zoo: warning")]
    assert (found, out, len(errors)) == (status, "", 1)
    assert message in errors[0]
