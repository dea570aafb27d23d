"""Running Markov chains side by side, with checkpoints, and keeping their draws when interrupted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from backends.sampling.run import Arrays, Run


@dataclass
class Draws:
    #: [chain, draw, coordinate]
    points: np.ndarray
    #: Each is [chain, draw], under ArviZ's name.
    stats: Arrays
    #: The settings that the sampler chose for itself.
    settings: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    interrupted: bool = False


def run_chains(run: Run, state: Arrays, step: Callable[[Arrays, int], Arrays], tune: int, draws: int) -> Draws:
    """Apply `step(state, index)`, which returns a new state and takes its randomness from the index.

    The state's "point", "lp" and "acceptance_rate" have the chain as their first axis, and are recorded.
    """
    recorded = ("point", "lp", "acceptance_rate")
    kept = run.kept.get("chains")
    trace = {f"all_{key}": np.zeros((draws, *state[key].shape)) for key in recorded}
    done = 0
    if kept is not None:
        state, trace, done = {key: kept[key] for key in state}, {key: kept[key] for key in trace}, int(kept["done"])
    run.stage("Sampling", tune + draws)
    try:
        while done < tune + draws:
            state = step(state, done)
            for key in recorded if done >= tune else ():
                trace[f"all_{key}"][done - tune] = state[key]
            done += 1
            run.kept["chains"] = {**state, **trace, "done": np.array(done)}
            run.tick(done)
    except KeyboardInterrupt:
        if done <= tune:
            raise
    result = {key: trace[f"all_{key}"][: done - tune].swapaxes(0, 1) for key in recorded}
    return Draws(result.pop("point"), result, interrupted=done < tune + draws)
