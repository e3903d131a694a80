"""Newton's direction on the null space, from one Cholesky factorisation of the size of x.

For a large ρ, M = H + ρ Aᵀ A is positive definite just if H is so on the null space of A, and its
inverse is there nearly that of H (Golub and Greif 2003). The slacks are diagonal in M, and are
eliminated. Where M is not positive definite, it is shifted until it is.
"""

import math
from typing import NamedTuple, Self

from trsqp._arrays import Array, epsilon, namespace
from trsqp._lockstep.members import Members
from trsqp._lockstep.model import Curvature, Rows
from trsqp._lockstep.vectors import (
    diagonal,
    dot,
    max_norm,
    norm,
    quotient,
    select,
    times,
    transposed_times,
)
from trsqp._rules import choose, larger

FIRST_SHIFT = 1e-2  # as a part of the Hessian's size
GROWTH = 6.0
DECAY = 4.0
PENALTY = 0.4  # ρ over the Hessian's size, as a power of the reciprocal of the precision


class _Trial(NamedTuple):
    goes_on: Array
    factor: Array
    shift: Array
    following: Array


class Newton(NamedTuple):
    factor: Array
    shift: Array
    is_convex: Array  # the least shift was enough
    pull: Array  # ρ d
    pivots: Array  # the slacks' diagonal of M

    @classmethod
    def of(
        cls, members: Members, rows: Rows, curvature: Curvature, least: Array, last: Array
    ) -> Self:
        """With the shift `least` if that will do. `last` is an earlier one."""
        xp, eps, size = namespace(last), epsilon(last), curvature.size
        rho = eps**-PENALTY * size[:, None] / rows.squares
        n = rows.block.shape[2]
        more, slack = curvature.diagonal[:, :n], curvature.diagonal[:, n:]
        pivots = slack + rho * rows.slack * rows.slack
        penalties = xp.where(rows.slack > 0, rho * (slack / pivots), rho)
        matrix = curvature.block + rows.block.mT @ (penalties[..., None] * rows.block)
        more = more + 4 * eps * abs(diagonal(matrix)) + (eps * eps * size)[:, None]  # for round-off
        following = larger(GROWTH * least, choose(last > 0, last / DECAY, FIRST_SHIFT * size))
        factor, is_definite = members.cholesky(matrix, more + least[:, None])
        first = _Trial(~is_definite, factor, least, larger(following, eps**0.5 * size))
        found = members.repeat(_shifted, (matrix, more, size), first)
        pivots = xp.where(pivots > 0, pivots, 1.0)
        return cls(found.factor, found.shift, is_definite, rho * rows.slack, pivots)

    def solve(self, members: Members, rows: Rows, load: Array) -> Array:
        """M⁻¹ load on the null space, for a load in it."""
        n = rows.block.shape[2]
        passed = transposed_times(rows.block, self.pull * load[:, n:] / self.pivots)
        x = members.solve(self.factor, load[:, :n] + passed)
        slacks = (load[:, n:] + self.pull * times(rows.block, x)) / self.pivots
        return rows.project(members, namespace(x).concat([x, slacks], axis=1))


def active_set_step(
    members: Members, hessian: Array, jacobian: Array, residuals: Array, columns: Array
) -> tuple[Array, Array]:
    """A Newton step on the null space, and its gain, which with M for H is slightly overstated.

    `columns` are the variables' scales, and zero for those that stay. Where the curvature is slight
    the step ends at about those scales, and where it is negative the gain is infinite.
    """
    xp, eps, load = namespace(columns), epsilon(columns), columns * residuals
    block, rows = columns[..., None] * hessian * columns[:, None, :], jacobian * columns[:, None, :]
    shift = max_norm(load)
    size = larger(max_norm(xp.reshape(block, (-1, columns.shape[1] ** 2))), shift)
    rows = quotient(rows, norm(rows)[..., None])
    matrix = block + (eps**-PENALTY * size)[:, None, None] * (rows.mT @ rows)
    more = xp.where(columns > 0, shift[:, None] + 4 * eps * abs(diagonal(matrix)), 1.0)
    factor, is_definite = members.cholesky(matrix, more)
    step = select(is_definite, -members.solve(factor, load), xp.zeros_like(load))
    return columns * step, xp.where(is_definite, -dot(load, step) / 2, math.inf)


def _shifted(members: Members, fixed: tuple[Array, Array, Array], trial: _Trial) -> _Trial:
    (matrix, more, size), shift = fixed, trial.following
    factor, is_definite = members.cholesky(matrix, more + shift[:, None])
    is_hopeless = ~(shift < GROWTH * matrix.shape[1] * size)  # no eigenvalue is that low: NaN
    return _Trial(~(is_definite | is_hopeless), factor, shift, GROWTH * shift)
