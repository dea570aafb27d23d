"""A Run that shows its progress and writes checkpoints."""

from __future__ import annotations

import os
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from backends.sampling.run import Journal, Run
from zoo.data.atomic import atomic_write

CHECKPOINT_SECONDS = 5.0
#: Quick runs show nothing.
QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


class _Display:
    """One line that is redrawn in a terminal or a notebook. A log gets a new line for each stage."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar: Any = None
        self._stage = ""

    def show(self, stage: str, done: int, total: int | None) -> None:
        if self._console.is_jupyter:
            # Rich redraws only through ipywidgets, which may be absent.
            from IPython.display import display

            text = {"text/plain": stage + (f": {done / total:.0%}" if total else "...")}
            self._bar = self._bar or display(text, raw=True, display_id=True)
            self._bar.update(text, raw=True)
        elif self._console.is_terminal:
            if stage != self._stage:
                self.close()
                columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
                self._bar = Progress(*columns, console=self._console, transient=True, auto_refresh=False)
                self._bar.add_task(stage, total=total)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)
        elif stage != self._stage:
            print(stage, file=sys.stderr)
        self._stage = stage

    def close(self) -> None:
        if isinstance(self._bar, Progress):
            self._bar.stop()
        elif self._bar is not None:
            self._bar.update({"text/plain": ""}, raw=True)


def read_checkpoint(path: str | os.PathLike[str] | None) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint, or none if there is no such file yet."""
    if path is None or not Path(path).expanduser().exists():
        return {}
    try:
        with np.load(Path(path).expanduser(), allow_pickle=False) as file:
            return {name: file[name] for name in {*file.files, "identity", "seed"}}
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise ValueError(f"{path} is not a checkpoint, or is damaged; remove it, or name another file") from None


class Monitor(Run):
    def __init__(self, seed: int, cores: int, *, progress: bool) -> None:
        super().__init__(seed, cores)
        self._display = _Display() if progress else None
        self._stage: tuple[str, int | None] = ("", None)
        self._done, self._next_display = 0, time.monotonic() + QUIET_SECONDS
        self._path: str | os.PathLike[str] | None = None

    def resume(self, path: str | os.PathLike[str], earlier: dict[str, np.ndarray], identity: str) -> None:
        """Go on from what `path` held, and keep it up to date. `identity` stands for all that was asked."""
        if earlier and (str(earlier["identity"]), int(earlier["seed"])) != (identity, self.seed):
            raise ValueError(
                f"the checkpoint {path} is of another model, data, seed, options or version; "
                "remove it, or name another file"
            )
        self._path, self._identity, self.journals = path, identity, {}
        for name, array in earlier.items():
            match name.split("."):
                case ["journal", journal]:
                    self.journals[journal] = Journal(array)
                case ["kept", stage, key]:
                    self.kept.setdefault(stage, {})[key] = array
        self._save()  # A path that cannot be written fails now, and not after an hour.

    def _save(self) -> None:
        assert self._path is not None
        start = time.monotonic()
        arrays: dict[str, Any] = {"identity": self._identity, "seed": self.seed}
        arrays |= {f"journal.{name}": journal.contents() for name, journal in list((self.journals or {}).items())}
        arrays |= {f"kept.{stage}.{key}": array for stage, own in self.kept.items() for key, array in own.items()}
        with atomic_write(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        self._next_save = time.monotonic() + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - start))

    def stage(self, name: str, total: int | None = None) -> None:
        self._stage, self._done = (name, total), 0

    def tick(self, done: int | None = None) -> None:
        self._done, now = self._done if done is None else done, time.monotonic()
        if self._display is not None and now >= self._next_display:
            self._display.show(self._stage[0], self._done, self._stage[1])
            self._next_display = now + _REFRESH_SECONDS
        if self._path is not None and now >= self._next_save:
            self._save()

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        if self._display is not None:
            self._display.close()
        if self._path is not None:
            self._save()
