"""Limited-memory SR1 and damped BFGS in compact form (Byrd, Nocedal and Schnabel 1994)."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trsqp._arrays import Array, convert, dot, epsilon, full, namespace, norm, to_host
from trsqp._cached import cached_property
from trsqp._curvature.scaled import scaled_bfgs
from trsqp._curvature.secant import damped, is_safe_divisor
from trsqp._linalg.low_rank import LowRank
from trsqp._linalg.operator import Operator


@dataclass(frozen=True)
class LimitedCurvature:
    """B = γ I + Wᵀ M W, where the rows of W are s₁, y₁, s₂, y₂, … with ‖s‖ = 1.

    Only W is as long as x. Its inner products and M are small, and live on the host.
    """

    update: str  # "sr1", "bfgs", "identity", or "scaled", which keeps W alone
    memory: int
    pairs: Array  # W, after any rows of padding
    products: np.ndarray  # W Wᵀ
    scale: float  # γ
    rescale: bool  # γ follows the newest pair

    @classmethod
    def empty(cls, update: str, memory: int, x: Array, rescale: bool) -> "LimitedCurvature":
        # A device compiles anew for each shape, so there W has its final shape from the start.
        rows = 0 if isinstance(x, np.ndarray) else 2 * memory
        return cls(update, memory, full((rows, x.shape[0]), 0.0, x), np.zeros((0, 0)), 1.0, rescale)

    @property
    def form(self) -> tuple[object, ...]:
        return self.update, self.memory, type(self.pairs), self.pairs.dtype

    @property
    def matrix(self) -> Operator:
        n = self.pairs.shape[1]
        if self.update == "scaled":
            return scaled_bfgs(self.pairs, self.scale)
        if self.update != "bfgs" or not isinstance(self.pairs, np.ndarray):
            return Operator((n, n), self._times)
        return LowRank(
            (n, n),
            self._times,
            scale=self.scale,
            rows=self.pairs,
            middle=self._middle,
            products=self.products,
        )

    def _times(self, v: Array) -> Array:
        if not self.products.size:
            return self.scale * v
        return self.scale * v + (self._middle @ (self.pairs @ v)) @ self.pairs

    def stretched(self, ratio: Array) -> "LimitedCurvature":
        """The model for scales that are `ratio` times as large. The pairs rest on the old ones."""
        empty = LimitedCurvature.empty(self.update, self.memory, ratio, self.rescale)
        if self.update == "identity":
            return empty
        return replace(empty, scale=self.scale * dot(ratio, ratio) / ratio.shape[0])

    def updated(self, s: Array, y: Array) -> "LimitedCurvature":
        length = norm(s)
        if self.update == "identity" or not length > 0:
            return self
        s, y = s / length, y / length
        if self.update == "scaled":
            return replace(self, pairs=np.vstack([self.pairs, s, y])[-2 * self.memory :])
        model = self
        if self.rescale and not self.products.size and is_safe_divisor(s, y):
            model = replace(self, scale=norm(y))
        bs = model._times(s)
        if self.update == "bfgs":
            y = damped(s, y, bs)
        if not is_safe_divisor(s, y if self.update == "bfgs" else y - bs):
            return model
        return model._with_pair(s, y)

    def _with_pair(self, s: Array, y: Array) -> "LimitedCurvature":
        oldest = 2 if self.pairs.shape[0] == 2 * self.memory else 0
        pairs = namespace(s).concat([self.pairs[oldest:, :], s[None, :], y[None, :]])
        size = min(self.products.shape[0] + 2, 2 * self.memory)
        stale = self.products.shape[0] + 2 - size
        products = np.empty((size, size))
        products[:-2, :-2] = self.products[stale:, stale:]
        for row, v in ((-2, s), (-1, y)):
            products[row] = products[:, row] = to_host(pairs @ v)[-size:]
        scale = self.scale
        if self.rescale and dot(s, y) > 0 and is_safe_divisor(s, y):
            scale = float(products[-1, -1] / products[-1, -2])
        return replace(self, pairs=pairs, products=products, scale=scale)

    @cached_property
    def _middle(self) -> Array:
        middle, size = np.zeros((self.pairs.shape[0],) * 2), len(self.products)
        with suppress(np.linalg.LinAlgError):  # round-off has ruined the pairs: γ I must do
            middle[-size:, -size:] = self._compact_form()
        return convert(middle, self.pairs)

    def _compact_form(self) -> np.ndarray:
        ss, sy = self.products[::2, ::2], self.products[::2, 1::2]
        below, eye = np.tril(sy, -1), np.eye(len(self.products))
        steps, changes = eye[::2], eye[1::2]
        if self.update == "sr1":
            basis = changes - self.scale * steps
            kernel = np.diag(sy.diagonal()) + below + below.T - self.scale * ss
            solved = np.linalg.pinv(kernel, epsilon(self.pairs), hermitian=True) @ basis
        else:  # with the block of the yᵢ eliminated
            ratios = below / sy.diagonal()
            reduced = self.scale * steps + ratios @ changes
            kernel = self.scale * ss + ratios @ below.T
            basis = np.concatenate([changes, reduced])
            solved = np.concatenate(
                [changes / sy.diagonal()[:, None], -np.linalg.solve(kernel, reduced)]
            )
        return basis.T @ solved
