"""The No-U-Turn sampler, by nutpie, in coordinates whitened by the adapted proposal."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from backends.sampling.chains import Draws
from backends.sampling.flow import Flow
from backends.sampling.run import Arrays
from backends.sampling.target import Target

_STATS = {
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
_TARGET_ACCEPTANCE = 0.9


def _start_chain(
    target: Target, flow: Flow, start: np.ndarray, chain: int, tune: int, draws: int, done: list[int]
) -> Any:
    """Each chain is a sampler of its own, so that it has its own journal to be resumed from."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    journal, size = target.run.journal(f"nuts_{chain}"), target.size

    def log_density(z: np.ndarray) -> tuple[float, np.ndarray]:
        point = flow.centre + flow.factor @ z
        both = journal(point, 1 + size, lambda: target.with_gradient(point))
        return both[0], both[1:] @ flow.factor

    def expand(z: np.ndarray) -> dict[str, np.ndarray]:
        done[chain] += 1
        return {"point": flow.centre + flow.factor @ z}

    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: expand,
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda seed: flow.whiten(start[None])[0],
    )
    return nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=int(target.run.rng("nuts", chain).integers(2**63)),
        adaptation="low_rank",
        target_accept=_TARGET_ACCEPTANCE,
        return_raw_trace=True,
        progress_bar=False,
        blocking=False,
    )


def _columns(trace: Any, tune: int, size: int) -> Arrays:
    """One chain's points and statistics after tuning."""
    (draws,), (stats,) = trace.get_arrow_trace()
    points = np.reshape(draws.column("point").to_pylist(), (-1, size))
    return {"point": points[tune:]} | {
        new: np.array(stats.column(old).to_pylist())[tune:] for old, new in _STATS.items()
    }


def sample(target: Target, flow: Flow, starts: np.ndarray, tune: int, draws: int) -> Draws:
    run, chains = target.run, len(starts)
    done = [0] * chains
    traces: list[Any] = []
    running: list[Any] = []
    run.stage("Sampling (nuts)", chains * (tune + draws))
    target.with_gradient(starts[0])  # Compile here, and not in each thread.
    try:
        while len(traces) < chains:
            while len(running) < run.cores and (chain := len(traces) + len(running)) < chains:
                running.append(_start_chain(target, flow, starts[chain], chain, tune, draws, done))
            with contextlib.suppress(TimeoutError):
                traces.append(running[0].wait(timeout=0.1))
                del running[0]
            run.tick(sum(done))
    except BaseException as error:
        for sampler in running:
            with contextlib.suppress(ValueError, RuntimeError):  # It has failed, or has no draws yet.
                traces.append(sampler.abort())
        if not isinstance(error, KeyboardInterrupt) or max(done) <= tune + 1:
            raise
    # After an interruption: as many draws as can be had from chains of equal length.
    columns = sorted((_columns(trace, tune, target.size) for trace in traces), key=lambda own: -len(own["point"]))
    lengths = np.array([len(own["point"]) for own in columns])
    last = int(np.argmax(lengths * np.arange(1, len(columns) + 1)))
    stats = {name: np.stack([own[name][: lengths[last]] for own in columns[: last + 1]]) for name in columns[0]}
    result = Draws(stats.pop("point"), stats)
    if diverged := int(result.stats["diverging"].sum()):
        result.doubts.append(
            f"{diverged} of {result.stats['lp'].size} draws followed a divergence, so part of the posterior may "
            "be missed; use firmer priors, or check against sampler='metropolis'"
        )
    return result
