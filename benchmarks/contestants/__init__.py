"""One module a library, with one function a case, named after it and taking no arguments.

The function prepares and compiles, untimed, and returns a `Job`: the work to time, from a seed to an
answer. It may return several in a dict, one for each idiom; all are checked and the fastest counts.
`cases.Kind` says what an answer is, and where the function itself is the work.
"""

from collections.abc import Callable
from typing import Any

type Job = Callable[[int], Any]
type Idioms = dict[str, Job]
