"""Parameters as states: each particle carries its own values of the open parameters."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from backends.engine.base import Want
from backends.ir.errors import Unsupported
from backends.ir.expr import symbols
from backends.ir.graph import depends, substitute
from backends.sampling.chains import Draws
from backends.sampling.target import Target
from backends.sampling.weights import systematic
from backends.smc.engine import Particle
from backends.smc.move import Move

PARTICLES = 100_000
#: Past the indices of any model's own noise.
_FIRST_NOISE = 2 * 10**6
_FEW_DISTINCT = 100


class Augmented(Particle):
    """With `drifting`, the parameters also take a random walk, whose strides lie in further lanes."""

    def __init__(self, target: Target, particles: int, *, drifting: bool) -> None:
        base, system = target.engine, target.engine.system
        opened = [system.context[0][slot.span] for slot in target.space.slots]
        if not isinstance(base, Particle):
            raise Unsupported(f"the particles of method {base.name!r} cannot carry parameters")
        if depends([(block.matrix, block.offset, block.rate) for block in system.blocks], opened):
            raise Unsupported("an open parameter enters an exact discretisation, which all particles share")
        super().__init__(system, particles, threads=1)
        self._target, self._base, self._drifting = target, base, drifting
        self._check_memory(3 * (len(base.moves[1].lanes) + 2 * target.size), "particles")

    @cached_property
    def moves(self) -> tuple[Move, Move]:
        space = self._target.space
        strides = symbols("stride", space.size * self._drifting)
        free = space.free + strides * symbols("normal", space.size, _FIRST_NOISE) if self._drifting else space.free
        theta = substitute(space.theta, space.free, free)

        def carrying(move: Move) -> Move:
            *following, log_weight = substitute([*move.following, move.log_weight], self.system.context[0], theta)
            lanes = np.concatenate([move.lanes, space.free, strides])
            return Move(lanes, np.array([*following, *free, *strides]), log_weight)

        return carrying(self._base.moves[0]), carrying(self._base.moves[1])

    def sweep(self, points: np.ndarray, strides: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """Filter all the data from one point a particle, and return those that survive, equally weighted."""
        target, carry, own = self._target, self._run(None).carry, len(self._base.moves[1].lanes)
        span = slice(own, own + target.size)
        carry["cloud"][span] = points.T
        if strides is not None:
            carry["cloud"][span.stop : -1] = strides[:, None]
        carry, result = self.advance(target.fixed, carry, target.steps, int(rng.integers(2**63)), Want.NOTHING)
        for trouble in (trouble for trouble in result.troubles if trouble.fatal):
            raise Unsupported(f"at row {target.steps.row_of(trouble.step)}, {trouble.message}")
        return carry["cloud"][span, systematic(carry["cloud"][-1], self.particles, rng)].T


def sample(target: Target, particles: int, draws: int, chains: int) -> Draws:
    """Each chain is one filter, started from the prior. Resampling only ever loses values."""
    if target.space.improper:
        raise Unsupported(f"it starts from the prior, and that of {target.space.improper[0]} is improper")
    engine, run = Augmented(target, particles, drifting=False), target.run
    run.stage("Filtering", chains)

    def filtered(chain: int) -> np.ndarray:
        """The effective number of values that survive, and then the draws."""
        rng = run.rng("augmentation", chain)
        drawn = target.space.draw(particles, rng)
        drawn = drawn[np.resize(np.flatnonzero(target.log_prior(drawn) > -np.inf), particles)]
        survivors = engine.sweep(drawn, None, rng)
        shares = np.unique(survivors[:, 0], return_counts=True)[1] / particles
        return np.append(1 / np.sum(shares**2), survivors[rng.integers(particles, size=draws)])

    done: list[np.ndarray] = []
    try:
        for chain in range(chains):
            done.append(run.journal("filters")(np.array(chain), 1 + draws * target.size, partial(filtered, chain)))
            run.tick(chain + 1)
    except KeyboardInterrupt:
        if not done:
            raise
    distinct, points = float(min(own[0] for own in done)), np.array(done)[:, 1:].reshape(len(done), draws, -1)
    result = Draws(points, {}, {"particles": particles, "distinct": distinct})
    if distinct < _FEW_DISTINCT:
        result.doubts.append(
            f"the parameters' particles have collapsed, from {particles:,} values to an effective {distinct:.0f}, "
            "so the posterior is unreliable; use sampler='smc2', which renews them"
        )
    return result
