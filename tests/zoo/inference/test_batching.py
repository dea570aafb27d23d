import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import zoo
from tests.specs import NoisyAR

MODEL = NoisyAR(0.8, 0.6, 0.7)
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 200))).add_prefix("s")


def notebook_model(on_data=lambda data: None):
    """A class that no other process can import, as in a notebook."""

    class Local(zoo.Model):
        scale = zoo.Param(pm.HalfNormal.dist(1))

        def for_data(self, data):
            on_data(data)
            return self

        def initial(self):
            return {"x": pm.Normal.dist(0, 1)}

        def transition(self, state, step):
            return {"x": pm.Normal.dist(0.9 * state.x, self.scale)}

        def observation(self, state, step):
            return pm.StudentT.dist(5, mu=state.x, sigma=1)

    return Local(0.5)


def test_a_failing_series_and_a_dying_process_lose_no_others():
    def die_on_s1(data):
        if data.columns[0] == "s1":
            os._exit(1)

    data = FRAME.iloc[:, :4].assign(s3=np.inf)
    expected = {name: zoo.loglik(notebook_model(), data[name], particles=200, seed=1) for name in ("s0", "s2")}
    with pytest.warns(zoo.ReliabilityWarning, match="failed"):
        results = zoo.batch(zoo.loglik, notebook_model(die_on_s1), data, workers=2, particles=200, seed=1)
    assert results == expected
    assert list(results.failures) == ["s1", "s3"]
    assert "infinite at row 0" in results.failures["s3"]


def test_a_rerun_skips_finished_work_but_not_changed_work(tmp_path):
    seen = []
    model, data = notebook_model(lambda data: seen.append(data.columns[0])), FRAME.iloc[:, :3]
    run = {"workers": 1, "store": tmp_path, "particles": 200, "seed": 1}
    first = zoo.batch("filter", model, data, **run)
    second = zoo.batch("filter", model, data.assign(s1=0.0), **run)
    assert seen == ["s0", "s1", "s2", "s1"]
    assert second["s2"].identical(first["s2"])
    zoo.batch("filter", model.replace(scale=0.6), data, **run)
    assert len(seen) == 7


def test_many_models_by_many_series(tmp_path):
    models = {"slow": MODEL, "fast": MODEL.replace(phi=0.1)}
    expected = {(m, s): zoo.loglik(models[m], FRAME[s]) for m in models for s in ("s0", "s1")}
    for _ in range(2):
        assert zoo.batch("loglik", models, FRAME[["s0", "s1"]], workers=1, store=tmp_path) == expected
    assert list(zoo.batch("loglik", models, FRAME["s0"], workers=1)) == ["slow", "fast"]


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    model, run = notebook_model(), {"particles": 200, "seed": 1}
    serial = {name: zoo.loglik(model, series, **run) for name, series in FRAME.items()}
    killed = []

    def kill_half_way(victim):
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*.nc"))) < 100 and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        killed.append(len(list(tmp_path.glob("*.nc"))))

    layout = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**layout) as cluster, distributed.Client(cluster) as client:
        killer = threading.Thread(target=kill_half_way, args=[min(client.run(os.getpid).values())])
        killer.start()
        results = zoo.batch("loglik", model, FRAME, client=cluster.scheduler_address, store=tmp_path, **run)
        killer.join()
    assert 100 <= killed[0] < 200
    assert results == serial
