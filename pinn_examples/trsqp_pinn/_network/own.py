"""The user's own network: a `torch.nn.Module`, or a JAX pytree that can be called.

The adapter lays its parameters out as one vector, and says on which device the solver works.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from trsqp_pinn._backend import Array, Backend, host, use_backend
from trsqp_pinn._network.jets import Orders

ON_DEVICE: bool | None = None  # as in the adapters; True takes an accelerator's path on a CPU


class OwnNetwork:
    """A `Network` in double precision. It maps the coordinates to the fields, both unscaled."""

    def __init__(self, module: Any, axes: int, fields: int) -> None:
        if not callable(module):
            raise TypeError(
                f"network is a {type(module).__name__}; give a torch.nn.Module, an Equinox or NNX "
                "model, or jax.tree_util.Partial(function, parameters)"
            )
        self._module, self._axes, self._fields = module, axes, fields
        self._is_torch = hasattr(module, "named_parameters")
        self._compiled: dict[tuple[str, tuple[Orders, ...]], Callable[..., Array]] = {}
        with self._framework() as backend:
            self._twin = self._in_double(backend)
            self._layout = backend.adapter.Problem(
                lambda _: backend.array(0.0), self._twin, on_device=ON_DEVICE
            )
            self.start = host(self._layout.x0).copy()
            self._device = next(iter(self._parameters(self._twin))).device
            self._shape = self._input_shape(backend)

    def derivatives(
        self, weights: np.ndarray, points: np.ndarray, wanted: tuple[Orders, ...]
    ) -> np.ndarray:
        with self._framework() as backend:
            found = self._over_points(backend, self._at_point, wanted, weights, points)
        return host(found).swapaxes(0, 1)

    def gradients(
        self,
        weights: np.ndarray,
        points: np.ndarray,
        wanted: tuple[Orders, ...],
        adjoints: np.ndarray,
        tail: np.ndarray,
    ) -> Array:
        with self._framework() as backend:
            rows = [
                self._over_points(backend, self._row, wanted, weights, points, a.swapaxes(0, 1))
                for a in adjoints
            ]
            if isinstance(self._layout.x0, np.ndarray):
                return np.concatenate([[host(row) for row in rows], tail], axis=-1)
            return backend.xp.concatenate([backend.xp.stack(rows), self.place(tail)], axis=-1)

    def place(self, values: np.ndarray) -> Array:
        if isinstance(self._layout.x0, np.ndarray):
            return values
        with self._framework() as backend:
            return self._native(backend, values)

    def trained(self, weights: np.ndarray) -> tuple[Any, np.ndarray]:
        """The user's network with these weights, and the weights as its precision rounds them.
        A PyTorch module is changed in place."""
        with self._framework() as backend:
            found = self._layout.unflatten(self.place(weights))
            if self._is_torch:
                backend.adapter.write_back(module := self._module, found)
            else:
                import jax

                module = jax.tree.map(_with_precision_of, self._module, found)
        rounded = [host(parameter).ravel() for parameter in self._parameters(module)]
        return module, np.concatenate(rounded, dtype=float)

    @contextmanager
    def _framework(self) -> Iterator[Backend]:
        with use_backend("torch" if self._is_torch else "jax") as backend:
            yield backend

    def _parameters(self, module: Any) -> list[Array]:
        if self._is_torch:
            return [parameter for parameter in module.parameters() if parameter.requires_grad]
        import jax

        return [leaf for leaf in jax.tree.leaves(module) if _is_floating(leaf)]

    def _in_double(self, backend: Backend) -> Any:
        if self._is_torch:
            return copy.deepcopy(self._module).double().eval()
        import jax

        return jax.tree.map(
            lambda leaf: backend.array(leaf) if _is_floating(leaf) else leaf, self._module
        )

    def _native(self, backend: Backend, values: np.ndarray) -> Array:
        return backend.xp.asarray(np.array(values, float), device=self._device)

    def _input_shape(self, backend: Backend) -> tuple[int, ...]:
        """PyTorch's modules mostly take a batch of points, and JAX's one point."""
        weights, point = self._parts(self.start), self._native(backend, np.ones(self._axes))
        shapes, cause = [(self._axes,), (1, self._axes)], None
        for shape in shapes[::-1] if self._is_torch else shapes:
            try:
                found = self._call(shape, weights, point).shape[0]
            except Exception as error:
                cause = cause or error
                continue
            if found == self._fields:
                return shape
            raise ValueError(f"the network has {found} output(s) for {self._fields} field(s)")
        raise ValueError(
            f"the network does not take a point of {self._axes} coordinate(s): {cause}"
        ) from cause

    def _parts(self, weights: np.ndarray) -> list[Array]:
        found = self._layout.unflatten(self.place(weights))
        return list(found.values()) if self._is_torch else self._parameters(found)

    def _call(self, shape: tuple[int, ...], parts: list[Array], point: Array) -> Array:
        if self._is_torch:
            from torch.func import functional_call

            names = [name for name, p in self._twin.named_parameters() if p.requires_grad]
            named = dict(zip(names, parts, strict=True))
            return functional_call(self._twin, named, (point.reshape(shape),)).reshape(-1)
        import jax

        supply = iter(parts)
        module = jax.tree.map(lambda leaf: next(supply) if _is_floating(leaf) else leaf, self._twin)
        return module(point.reshape(shape)).reshape(-1)

    def _at_point(
        self, backend: Backend, wanted: tuple[Orders, ...], weights: Array, point: Array
    ) -> Array:
        function: Callable[..., Array] = partial(self._call, self._shape, weights)
        tensors = {}
        for degree in range(max(map(sum, wanted)) + 1):
            if any(sum(orders) == degree for orders in wanted):
                tensors[degree] = function(point)
            function = backend.jacobian(function)
        entries = [(slice(None), *np.repeat(range(self._axes), k).tolist()) for k in wanted]
        return backend.xp.stack([tensors[len(entry) - 1][entry] for entry in entries])

    def _row(
        self,
        backend: Backend,
        wanted: tuple[Orders, ...],
        weights: Array,
        point: Array,
        adjoint: Array,
    ) -> Array:
        total = backend.gradient(
            lambda w: (adjoint * self._at_point(backend, wanted, w, point)).sum()
        )
        return backend.xp.concatenate([part.reshape(-1) for part in total(weights)])

    def _over_points(
        self,
        backend: Backend,
        function: Callable[..., Array],
        wanted: tuple[Orders, ...],
        weights: np.ndarray,
        *columns: np.ndarray,
    ) -> Array:
        if (key := (function.__name__, wanted)) not in self._compiled:
            local = partial(function, backend, wanted)
            self._compiled[key] = backend.vectorise(local, (None, *[0] * len(columns)))
        shared = self._parts(weights)
        pieces = [
            self._compiled[key](shared, *(self._native(backend, part) for part in parts))
            for parts in backend.batches(*columns)
        ]
        return backend.xp.concatenate(pieces)[: len(columns[0])]


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or "float" in str(getattr(leaf, "dtype", ""))


def _with_precision_of(old: Any, new: Any) -> Any:
    return new.astype(old.dtype) if _is_floating(old) and hasattr(old, "dtype") else new
