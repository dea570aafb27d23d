"""One step of the grid for two continuous states, forward or back."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np

from backends.codegen.kernel import Kernel, compile_kernel
from backends.grid.kernels import defined
from backends.grid.plane_sheet import DEPTH, FLOOR, TOO_LARGE, Frame, NoSheetError, Sheet, settle
from backends.grid.plane_transport import Context, Integrand, integrate
from backends.grid.reading import probabilities
from backends.grid.space import Space

#: An alternating sum is at most the first share of the plain one, and aims at the second. On a Gaussian,
#: the plain sum errs by an eighth of that share's fourth power.
_MOST_IMBALANCE, _IMBALANCE = 5e-3, 1.5e-3
_DRAWS, _KEY = 256, 12345

type Part = Literal["start", "observe", "still", "draw_start", "draw_move", "quantities", "probabilities", "move"]


@cache
def kernel_of(space: Space, part: Part) -> Kernel:
    system, own, target = space.system, space.point("own"), space.point("target")
    if part == "move":
        return compile_kernel(defined(space.log_move(own, target)), [*system.context, target], own)
    outputs: dict[str, Callable[[], object]] = {
        "start": lambda: defined(space.log_initial(own)),
        "observe": lambda: defined(space.log_observation(own)),
        "still": lambda: space.still,
        "draw_start": lambda: space.drawn(system.initial, own),
        "draw_move": lambda: space.drawn(space.move, own),
        "quantities": lambda: space.at(system.quantities, own),
        "probabilities": lambda: space.at(probabilities(system), own),
    }
    return compile_kernel(outputs[part](), system.context, own, width=8)


class Step:
    """`pace` is the spacing at which the transition is integrated. Each integral leaves its advice for the next."""

    def __init__(self, space: Space, most: int, context: Context, pace: np.ndarray) -> None:
        self.space, self.most, self.context, self.pace = space, most, context, pace
        self.bounds = np.array([axis.reach for axis in space.axes]).T

    def on(self, frame: Frame, part: Part) -> np.ndarray:
        """[output, node, node]"""
        found = kernel_of(self.space, part)(*self.context, lanes=frame.points)
        return found.reshape(-1, *frame.counts.astype(int))

    @property
    def still(self) -> bool:
        return bool(kernel_of(self.space, "still")(*self.context, lanes=np.zeros((2, 1)))[0, 0])

    def _draws(self, part: Part, points: np.ndarray) -> np.ndarray:
        draws = kernel_of(self.space, part)(*self.context, lanes=points, key=_KEY)
        return np.clip(np.nan_to_num(draws), *self.bounds[:, :, None])

    def _around(self, draws: np.ndarray) -> Frame:
        low, middle, high = np.sort(draws)[:, [_DRAWS // 16, _DRAWS // 2, -_DRAWS // 16]].T
        return Frame(middle - 6 * (middle - low), middle + 6 * (high - middle), (high - low) / 4.5)

    def first(self) -> tuple[Sheet, float]:
        def evaluate(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
            log = self.on(frame, "start")[0] + self.on(frame, "observe")[0]
            return log, np.zeros(log.shape)

        frame = self._around(self._draws("draw_start", np.zeros((2, _DRAWS))))
        frame.low[self.space.known] = frame.high[self.space.known] = np.nan
        return settle(evaluate, frame.spaced(frame.h), self.bounds, self.most)

    def _guess(self, sheet: Sheet) -> Frame:
        """Where the new density would be, were the prediction Gaussian. That costs no integral."""
        below = np.exp(sheet.log).cumsum()
        picked = np.searchsorted(below, (np.arange(_DRAWS) + 0.5) / _DRAWS * below[-1])
        draws = self._draws("draw_move", sheet.frame.points[:, picked])
        frame, mean = self._around(draws), draws.mean(axis=1, keepdims=True)
        if not (frame.h > 0).all():
            raise NoSheetError(TOO_LARGE)
        precision = np.linalg.pinv(np.corrcoef(draws)) / np.outer(*[draws.std(axis=1)] * 2)

        def evaluate(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
            gaps, seen = frame.points - mean, self.on(frame, "observe")[0]
            return seen - 0.4 * (gaps * (precision @ gaps)).sum(axis=0).reshape(seen.shape), seen

        low, high, h = settle(evaluate, frame, self.bounds, self.most)[0].frame
        return Frame(low, high, np.maximum(np.minimum(0.9 * h, 1.1 * sheet.frame.h), h / 3))

    def _moved(
        self,
        sheet: Sheet,
        integrand: Callable[[Frame], Integrand],
        target: Frame,
        factor: np.ndarray,
        *,
        backward: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the integral times `factor`, and the taint."""
        while True:
            frame = sheet.frame.spaced(np.minimum(self.pace, sheet.frame.h))
            frame.check(4 * self.most, 128 * self.most)
            sums = integrate(self.space, self.context, integrand(frame), target, backward=backward)
            reached = sums[0] > 0
            if not reached.any():
                self.pace = frame.h / 4
                if np.isnan(frame.low).all():
                    raise NoSheetError(TOO_LARGE)
                continue
            shares = np.divide(sums[1:], sums[0], out=np.zeros_like(sums[1:]), where=reached)
            log = np.log(sums[0] * frame.h.prod(), out=np.full(factor.shape, -np.inf), where=reached) + factor
            if not np.isfinite(log.max()):
                return log, shares[3]
            mass, free = np.exp(log - log.max()), ~np.isnan(frame.low)
            *alone, both = np.sqrt((shares[:3] ** 2 * mass).sum(axis=(1, 2)) / mass.sum())
            imbalance = np.clip(np.maximum(alone, both * free.all()) * free, 1e-12, 0.99)
            self.pace = frame.h * np.sqrt(np.log(2 / imbalance) / np.log(2 / _IMBALANCE))
            if imbalance.max() <= _MOST_IMBALANCE:
                return log, shares[3]
            self.pace = np.minimum(self.pace, frame.h)

    def forward(self, sheet: Sheet) -> tuple[Sheet, float]:
        def stay(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
            log = sheet.log_at(frame)
            return log + self.on(frame, "observe")[0], np.where(log < rim, 1, sheet.taint_at(frame))

        def integrand(frame: Frame) -> Integrand:
            log = sheet.log_at(frame)
            taint = np.where(log < rim, 1, sheet.taint_at(frame))
            return Integrand(frame, np.where(log > rim - 3, log, -np.inf), taint)

        def move(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
            return self._moved(sheet, integrand, frame, self.on(frame, "observe")[0], backward=False)

        rim = sheet.log.max() - DEPTH + 3
        if self.still:
            return settle(stay, sheet.frame, np.array(sheet.frame[:2]), self.most)
        return settle(move, self._guess(sheet), self.bounds, self.most)

    def backward(self, before: Sheet, filtered: Sheet, smoothed: Sheet) -> Sheet:
        """The smoothed sheet before this step, from the filter before and after it, and the smoothed one after."""

        def future(frame: Frame) -> Integrand:
            log = smoothed.log_at(frame)
            ratio = log - filtered.log_at(frame) + self.on(frame, "observe")[0]
            ratio = np.where(log > smoothed.log.max() - DEPTH, ratio, -np.inf)
            return Integrand(frame, np.minimum(ratio - ratio.flat[log.argmax()], FLOOR / 2), np.zeros(log.shape))

        def move(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
            return self._moved(smoothed, future, frame, before.log_at(frame), backward=True)

        if self.still:
            return smoothed
        return settle(move, before.frame.spaced(0.75 * before.frame.h), np.array(before.frame[:2]), self.most)[0]
