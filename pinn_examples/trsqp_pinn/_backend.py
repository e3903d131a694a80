"""The few things in which JAX and PyTorch differ. Each is imported only when it is asked for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Scalar: TypeAlias = Callable[[Array], Array]
Local: TypeAlias = Callable[[Array, Array], Array]  # (inputs, site) -> a vector
Function: TypeAlias = Callable[..., Array]


@dataclass(frozen=True)
class Backend:
    xp: ModuleType
    adapter: ModuleType
    slope: Callable[[Scalar, Array, Array], Array]  # (f, direction, z) -> the derivative at z
    jacobian: Callable[[Function], Function]  # in the first argument
    gradient: Callable[[Scalar], Function]
    vectorise: Callable[[Function, tuple[int | None, ...]], Function]  # along these axes
    batch: int  # the most rows in one call
    is_compiled: bool  # anew for each shape

    def array(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.xp.float64)

    def batched(self, f: Local) -> tuple[Local, Local]:
        """f and its Jacobian, as functions of NumPy arrays with a row for each call."""

        def on_host(g: Local) -> Local:
            each, take = self.vectorise(g, (0, 0)), np.asarray if self.is_compiled else self.array

            def call(inputs: np.ndarray, sites: np.ndarray) -> np.ndarray:
                pieces = [each(*map(take, parts)) for parts in self.batches(inputs, sites)]
                return np.concatenate([host(piece) for piece in pieces])[: len(sites)]

            return call

        return on_host(f), on_host(self.jacobian(f))

    def batches(self, *columns: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Where each shape costs a compilation, the last is filled up with repeated rows."""
        count = len(columns[0])
        for start in range(0, count, self.batch):
            end = start + self.batch if self.is_compiled else min(count, start + self.batch)
            yield [column[np.arange(start, end) % count] for column in columns]


def host(array: Array) -> np.ndarray:
    return np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)


@contextmanager
def use_backend(name: str) -> Iterator[Backend]:
    """The named backend, in double precision for the length of the block."""
    if name == "torch":
        import trsqp_torch  # first: its import error names the extra to install

        import torch  # isort: skip

        # PyTorch's reverse mode is the faster and the more complete.
        yield Backend(
            torch,
            trsqp_torch,
            slope=lambda f, v, z: torch.func.grad(f)(z) @ v,
            jacobian=torch.func.jacrev,
            gradient=torch.func.grad,
            vectorise=lambda f, axes: lambda *arrays: torch.vmap(f, axes)(*arrays).detach(),
            batch=4096,
            is_compiled=False,
        )
    else:
        import trsqp_jax

        import jax  # isort: skip

        with jax.enable_x64(True):
            yield Backend(
                jax.numpy,
                trsqp_jax,
                slope=lambda f, v, z: jax.jvp(f, (z,), (v,))[1],
                jacobian=jax.jacfwd,
                gradient=jax.grad,
                vectorise=lambda f, axes: jax.jit(jax.vmap(f, axes)),
                batch=512,
                is_compiled=True,
            )


def blas_threads(count: int | None) -> AbstractContextManager[object]:
    """At most this many. The import waits, so that a saved model loads without the extra."""
    try:
        from threadpoolctl import threadpool_limits
    except ModuleNotFoundError as error:
        raise ImportError("training needs threadpoolctl: install the extra, trsqp[pinn]") from error
    return threadpool_limits(count, "blas")
