"""Train a network whose output starts at zero and never falls, whatever the noise suggests."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import trsqp_jax

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(3)
dose = np.sort(rng.uniform(0, 1, 30))
response = dose**3 / (0.03 + dose**3) + rng.normal(0, 0.1, dose.size)  # simulated
grid = np.linspace(0, 1, 41)


def network(weights, x):
    return jnp.tanh(jnp.multiply.outer(x, weights["in"]) + weights["bias"]) @ weights["out"]


def loss(weights):
    decay = sum(jnp.sum(w**2) for w in weights.values())
    return jnp.mean((network(weights, dose) - response) ** 2) + 1e-5 * decay


def slopes(weights):
    return jax.vmap(jax.grad(network, argnums=1), (None, 0))(weights, grid)


start = {"in": rng.normal(0, 5, 6), "bias": rng.normal(0, 2, 6), "out": rng.normal(0, 0.3, 6)}
free = trsqp_jax.minimize(loss, start)
result = trsqp_jax.minimize(
    loss,
    start,
    constraints=lambda w: network(w, 0.0),
    inequalities=lambda w: -slopes(w),
)

fine = np.linspace(0, 1, 300)
figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
axes.plot(dose, response, "k.", label="data")
axes.plot(fine, network(free.x, fine), "--", color="0.5", label="without constraints")
axes.plot(fine, network(result.x, fine), label="with them")
axes.set(xlabel="dose", ylabel="response")
axes.legend()
figure.savefig("monotone_network.png")
