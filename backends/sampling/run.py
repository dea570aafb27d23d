"""What a long computation needs from its surroundings: random numbers, threads, progress and checkpoints."""

from __future__ import annotations

import threading
import time
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

type Arrays = dict[str, np.ndarray]

#: Work that takes less than this many seconds is not worth handing to threads.
_WORTH_SHARING = 2e-3


class Stopped(Exception):
    """Ends a worker's task, once the main thread has left the run."""


class Run:
    """Subclasses show the progress and write the checkpoints. No result depends on `cores`, or on timing."""

    def __init__(self, seed: int, cores: int = 1) -> None:
        self.seed, self.cores = seed, cores
        self.stopped = threading.Event()
        #: Each stage's latest state, by the stage's name. It starts as an earlier run left it.
        self.kept: dict[str, Arrays] = {}
        #: The journals, or None where nothing will be resumed.
        self.journals: dict[str, Journal] | None = None
        self._pool = ThreadPoolExecutor(cores)
        self._seconds: dict[Any, float] = {}

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *error: object) -> None:
        self.stopped.set()
        self._pool.shutdown(cancel_futures=True)

    def rng(self, purpose: str, *index: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(purpose.encode()), *index))
        return np.random.default_rng(sequence)

    def stage(self, name: str, total: int | None = None) -> None:
        """A new stage of the work begins."""

    def tick(self, done: int | None = None) -> None:
        """Called often, from the main thread alone, with how much of the stage is done if that is known."""

    def journal(self, name: str) -> Journal:
        return Journal(recording=False) if self.journals is None else self.journals.setdefault(name, Journal())

    def map[T](self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`function` of each item, in threads if such calls have been slow enough to gain by it."""
        kind = getattr(function, "__code__", None)

        def part(span: range) -> list[T]:
            results, start = [], time.thread_time()
            for i in span:
                if self.stopped.is_set():
                    raise Stopped
                results.append(function(items[i]))
            self._seconds[kind] = (time.thread_time() - start) / max(len(span), 1)
            return results

        # The first call stays in this thread, since it may compile.
        count, each = len(items), self._seconds.get(kind, 0.0)
        # Very short calls spend their time holding the GIL, however many there are.
        if min(self.cores, count) < 2 or each * count < _WORTH_SHARING or each < _WORTH_SHARING / 20:
            return part(range(count))
        size = -(-count // (4 * self.cores))
        spans = [range(count)[start : start + size] for start in range(0, count, size)]
        return [result for results in self._pool.map(part, spans) for result in results]


class Journal:
    """Results in the order that they were asked for. A resumed run asks in the same order, and reads them.

    So an optimiser or a foreign sampler is resumed without knowing its state. Each entry starts with a
    checksum of its question: should the run take another turn, the rest of the journal is dropped.
    """

    def __init__(self, past: np.ndarray | None = None, *, recording: bool = True) -> None:
        self._past, self._read = np.empty(0) if past is None else past, 0
        self._new: list[np.ndarray] = []
        self._recording = recording

    def __call__(self, question: np.ndarray, size: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if not self._recording:
            return compute()
        checksum = zlib.crc32(question.tobytes())
        entry = self._past[self._read : self._read + size + 1]
        if len(entry) == size + 1 and entry[0] == checksum:
            self._read += size + 1
            return entry[1:].copy()
        self._past = self._past[: self._read]
        answer = compute()
        self._new.append(np.append(checksum, answer))
        return answer

    def contents(self) -> np.ndarray:
        # Another thread may be appending, so only the entries counted here are merged.
        count = len(self._new)
        if count > 1:
            self._new[:count] = [np.concatenate(self._new[:count])]
        return np.concatenate([self._past, *self._new[:1]])
