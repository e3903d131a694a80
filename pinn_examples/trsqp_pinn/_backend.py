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


@dataclass(frozen=True)
class Backend:
    xp: ModuleType
    adapter: ModuleType
    slope: Callable[[Scalar, Array, Array], Array]  # (f, direction, z) -> the derivative at z
    jacobian: Callable[[Local], Local]  # in the first argument
    vectorise: Callable[[Local], Local]

    def array(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.xp.float64)

    def batched(self, f: Local) -> tuple[Local, Local]:
        """f and its Jacobian, as functions of NumPy arrays with a row for each call."""

        def on_host(g: Local) -> Local:
            return lambda inputs, sites: np.asarray(g(inputs, sites))

        return on_host(self.vectorise(f)), on_host(self.vectorise(self.jacobian(f)))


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
            vectorise=lambda f: (
                lambda a, b: torch.vmap(f)(torch.tensor(a), torch.tensor(b)).detach()
            ),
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
                vectorise=lambda f: jax.jit(jax.vmap(f)),
            )


def blas_threads(count: int | None) -> AbstractContextManager[object]:
    """At most this many. The import waits, so that a saved model loads without the extra."""
    try:
        from threadpoolctl import threadpool_limits
    except ModuleNotFoundError as error:
        raise ImportError("training needs threadpoolctl: install the extra, trsqp[pinn]") from error
    return threadpool_limits(count, "blas")
