"""SciPy's `workers`: a number of processes, or a function like `map`."""

import multiprocessing
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def mapper(workers: Any, in_turn: Callable[..., Any]) -> Iterator[Any]:
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield in_turn
    elif isinstance(workers, numbers.Integral) and (int(workers) > 1 or workers == -1):
        with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map
    else:
        raise ValueError(
            f"workers={workers!r} must be a number of processes, -1 for all, or a function like map"
        )
