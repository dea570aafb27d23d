"""Threads, progress, Ctrl-C and checkpoints."""

import _thread
import io
import signal
import subprocess
import sys
from pathlib import Path

import IPython.display
import numpy as np
import pytest
import xarray as xr
from rich.console import Console

import zoo
from backends.sampling import run
from tests.posteriors import MODEL, QUIET, Y
from zoo.inference import monitor

pytestmark = pytest.mark.filterwarnings("ignore::zoo.ReliabilityWarning")

SMALL = {"draws": 40, "chains": 2, "seed": 5}
SAMPLERS = {
    "auto": {"draws": 1500},
    "nuts": {},
    "metropolis": {},
    "pseudo_marginal": {"draws": 400},
    "correlated": {},
    "particle_gibbs": {"draws": 15, "thin": 2},
    "smc2": {},
    "augmentation": {"method": "particle", "particles": 2000},
}


def fit(sampler, **options):
    return zoo.fit(MODEL, Y, sampler=sampler, **SMALL | QUIET | SAMPLERS[sampler] | options)


@pytest.fixture(scope="module", params=SAMPLERS)
def whole(request):
    return request.param, fit(request.param)


def interrupt(monkeypatch, share):
    """Press Ctrl-C once, when the stage that makes the draws is so far on."""
    tick, pressed = monitor.Monitor.tick, []

    def ticking(self, done=None):
        tick(self, done)
        name, total = self._stage
        if name.startswith(("Sampling", "Filtering", "Passing")) and done and done >= share * total and not pressed:
            pressed.append(name)
            _thread.interrupt_main()

    monkeypatch.setattr(monitor.Monitor, "tick", ticking)
    return pressed


def test_threads_give_the_same_draws(whole, monkeypatch):
    monkeypatch.setattr(run, "_WORTH_SHARING", 0.0)
    xr.testing.assert_identical(fit(whole[0], cores=2), whole[1])


def test_an_interrupted_fit_resumes_to_the_same_draws(whole, monkeypatch, tmp_path):
    pressed = interrupt(monkeypatch, 0.3)
    try:
        assert "interrupted" in fit(whole[0], checkpoint=tmp_path / "fit").attrs["warnings"]
    except KeyboardInterrupt:
        assert pressed
    xr.testing.assert_identical(fit(whole[0], checkpoint=tmp_path / "fit"), whole[1])


@pytest.mark.parametrize(
    ("sampler", "share"), [("auto", 0.5), ("pseudo_marginal", 0.3), ("metropolis", 0.8), ("nuts", 0.3)]
)
def test_ctrl_c_returns_the_draws_so_far(sampler, share, monkeypatch):
    options = {"thin": 1} | ({"draws": 1200, "chains": 1} if sampler == "nuts" else {})
    expected = fit(sampler, **options)["posterior"].to_dataset()
    interrupt(monkeypatch, share)
    with pytest.warns(zoo.ReliabilityWarning, match="sampling was interrupted"):
        partial = fit(sampler, **options)["posterior"].to_dataset()
    assert 0 < partial["phi"].size < expected["phi"].size
    xr.testing.assert_identical(partial, expected.sel(chain=partial["chain"], draw=partial["draw"]))


KILLED = """
import os, signal, sys
import zoo
from tests.posteriors import MODEL, Y
from zoo.inference.monitor import Monitor

def tick(self, done=None):
    if self._stage[0].startswith("Sampling") and done:
        self._save()
        os.kill(os.getpid(), signal.SIGKILL)

Monitor.tick = tick
zoo.fit(MODEL, Y, sampler="independence", cores=1, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_without_repeating_its_work(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[3], check=False)
    assert killed.returncode == -signal.SIGKILL
    share, counts = run.Run.map, []
    monkeypatch.setattr(run.Run, "map", lambda self, f, items: counts.append(len(items)) or share(self, f, items))
    resumed = zoo.fit(MODEL, Y, sampler="independence", checkpoint=path, **QUIET)
    assert sum(counts) == resumed.attrs["evaluations"] - 256
    xr.testing.assert_identical(resumed, zoo.fit(MODEL, Y, sampler="independence", seed=resumed.attrs["seed"], **QUIET))


def test_a_checkpoint_serves_only_the_call_that_wrote_it(tmp_path):
    path = tmp_path / "fit"
    zoo.fit(MODEL, Y, checkpoint=path, **SMALL, **QUIET)
    for model, y, change in ((MODEL.replace(noise=0.6), Y, {}), (MODEL, Y + 1, {}), (MODEL, Y, {"seed": 6})):
        with pytest.raises(ValueError, match="of another model, data, seed"):
            zoo.fit(model, y, checkpoint=path, **SMALL | change, **QUIET)
    np.save(tmp_path / "array.npy", Y)
    for other in (tmp_path / "array.npy", Path(__file__)):
        with pytest.raises(ValueError, match="is not a checkpoint"):
            zoo.fit(MODEL, Y, checkpoint=other, **SMALL, **QUIET)


class TestProgress:
    @pytest.fixture(autouse=True)
    def at_once(self, monkeypatch):
        monkeypatch.setattr(monitor, "QUIET_SECONDS", 0)
        monkeypatch.setattr(monitor, "_REFRESH_SECONDS", 0)

    def test_a_log_gets_one_line_a_stage(self, capsys):
        fit("auto", progress=True)
        out, err = capsys.readouterr()
        assert (out, err) == ("", "Finding the peak\nAdapting the proposal\nSampling (independence)\n")

    def test_a_terminal_gets_a_bar(self, monkeypatch):
        screen = io.StringIO()
        console = Console(file=screen, force_terminal=True, force_interactive=True, _environ={})
        monkeypatch.setattr(monitor, "Console", lambda **_: console)
        fit("metropolis", progress=True)
        assert all(part in screen.getvalue() for part in ("Sampling", "50%", "100%"))
        assert screen.getvalue().rfind("\x1b[?25h") > screen.getvalue().rfind("\x1b[?25l"), "the cursor is back"

    def test_a_notebook_gets_one_output_that_is_updated(self, monkeypatch):
        shown = []
        monkeypatch.setattr(monitor, "Console", lambda **_: Console(force_jupyter=True))
        monkeypatch.setattr(IPython.display, "display", lambda *_, **__: shown.append("new") or self)
        self.update = lambda text, raw: shown.append(text["text/plain"])
        fit("metropolis", progress=True)
        assert (shown.count("new"), shown[-2:]) == (1, ["Sampling: 100%", ""])

    def test_it_can_be_turned_off(self, capsys):
        fit("auto")
        assert capsys.readouterr() == ("", "")
