"""The few things in which JAX and PyTorch differ. Each is imported only when it is asked for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

Array: TypeAlias = Any
Scalar: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Backend:
    xp: ModuleType
    adapter: ModuleType
    slope: Callable[[Scalar, Array, Array], Array]  # (f, direction, z) -> the derivative at z

    def array(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.xp.float64)


@contextmanager
def use_backend(name: str) -> Iterator[Backend]:
    """The named backend, in double precision for the length of the block."""
    if name == "torch":
        import trsqp_torch  # first: its import error names the extra to install

        import torch  # isort: skip

        # PyTorch's reverse mode is the faster and the more complete.
        yield Backend(torch, trsqp_torch, lambda f, v, z: torch.func.grad(f)(z) @ v)
    else:
        import trsqp_jax

        import jax  # isort: skip

        with jax.enable_x64(True):
            yield Backend(jax.numpy, trsqp_jax, lambda f, v, z: jax.jvp(f, (z,), (v,))[1])


def blas_threads(count: int | None) -> AbstractContextManager[object]:
    """At most this many. The import waits, so that a saved model loads without the extra."""
    try:
        from threadpoolctl import threadpool_limits
    except ModuleNotFoundError as error:
        raise ImportError("training needs threadpoolctl: install the extra, trsqp[pinn]") from error
    return threadpool_limits(count, "blas")
