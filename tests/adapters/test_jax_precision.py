"""Every matrix product asks for full precision, or a GPU would round its factors to TF32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trsqp
import trsqp_jax


@pytest.fixture
def precisions(monkeypatch):
    """Those of the products that are traced or run, which JAX does once for each new shape."""
    found, bind = [], jax.lax.dot_general_p.bind

    def noting(*operands, **settings):
        found.append(settings["precision"])
        return bind(*operands, **settings)

    monkeypatch.setattr(jax.lax.dot_general_p, "bind", noting)
    return found


@jax.custom_jvp
def square(x):
    return x @ x


square.defjvp(lambda x, dx: (square(*x), 2 * x[0] @ dx[0]))
ROWS = {"constraints": lambda x, _: square(x) - 1}
objective = jax.jit(lambda x, target: -target @ x)


def solve(x0, **settings):
    return trsqp_jax.minimize(objective, x0, (x0 + 1,), **ROWS, **settings).x.sum()


def by_hand(x0):
    problem = trsqp_jax.Problem(objective, x0, (x0 + 1,), **ROWS)
    return trsqp.solve(problem, problem.x0)


PATHS = [
    solve,
    by_hand,
    lambda x0: solve(x0, on_device=True, jacobian="operator"),
    jax.jit(jax.grad(lambda x0: solve(x0, lockstep=False))),
    jax.jit(solve),
]


@pytest.mark.parametrize("index", range(len(PATHS)))
def test_products_are_exact_on_every_path(index, precisions):
    jax.block_until_ready(PATHS[index](jnp.asarray(np.linspace(0, 1, 17 + index), jnp.float32)))
    assert set(precisions) == {(jax.lax.Precision.HIGHEST,) * 2}
    assert jax.config.jax_default_matmul_precision is None
