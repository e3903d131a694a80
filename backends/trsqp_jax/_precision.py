"""The precision of matrix products."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """By default a GPU rounds float32 factors to TF32 and a TPU to bfloat16, and a solve stalls.

    A product takes its precision when it is traced, unless it names one itself.
    """
    with jax.default_matmul_precision("highest"):
        yield
