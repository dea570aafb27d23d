"""The No-U-Turn sampler, by nutpie, in coordinates whitened by the adapted proposal."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from backends.sampling.chains import Draws
from backends.sampling.flow import Flow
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
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )


def sample(target: Target, flow: Flow, starts: np.ndarray, tune: int, draws: int) -> Draws:
    run, chains = target.run, len(starts)
    done, samplers = [0] * chains, []
    run.stage("Sampling (nuts)", chains * (tune + draws))
    target.with_gradient(starts[0])  # Compile here, and not in each thread.
    try:
        while len(samplers) < chains or not all(sampler.is_finished for sampler in samplers):
            if len(samplers) < chains and sum(not sampler.is_finished for sampler in samplers) < run.cores:
                samplers.append(_start_chain(target, flow, starts[len(samplers)], len(samplers), tune, draws, done))
            else:
                time.sleep(0.02)
                run.tick(sum(done))
        traces = [sampler.wait() for sampler in samplers]
    except BaseException as error:
        traces = [sampler.abort() for sampler in samplers]
        if not isinstance(error, KeyboardInterrupt) or max(done) <= tune + 1:
            raise
    # After an interruption: as many draws as can be had from chains of equal length.
    traces.sort(key=lambda trace: -trace["posterior"].sizes.get("draw", 0))
    lengths = np.array([trace["posterior"].sizes.get("draw", 0) for trace in traces])
    last = int(np.argmax(lengths * np.arange(1, len(traces) + 1)))

    def gather(group: str, name: str) -> np.ndarray:
        return np.stack([trace[group][name].values[0, : lengths[last]] for trace in traces[: last + 1]])

    result = Draws(gather("posterior", "point"), {new: gather("sample_stats", old) for old, new in _STATS.items()})
    if diverged := int(result.stats["diverging"].sum()):
        result.doubts.append(
            f"{diverged} of {result.stats['lp'].size} draws followed a divergence, so part of the posterior may "
            "be missed; use firmer priors, or check against sampler='metropolis'"
        )
    return result
