"""Problems written once for `jax.numpy` and `torch`. Each returns the arguments of `minimize`."""

import numpy as np


def valley(xp, n):
    """A curved valley under three dense constraints. The functions cost next to nothing."""

    def fun(x, weights):
        return (10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def constraints(x, weights):
        return xp.stack(
            [(x * x).mean() - 0.5, (weights * x**3).mean(), (weights * x).mean() - 0.02]
        )

    rng = np.random.default_rng(0)
    x0, weights = rng.uniform(0.2, 0.8, n), np.cos(np.arange(n))
    return {
        "fun": fun,
        "x0": xp.asarray(x0),
        "args": (xp.asarray(weights),),
        "constraints": constraints,
    }


def spins(xp, n):
    """A chain of unit vectors in a field: n / 5 sparse constraints."""

    def fun(x, field):
        return ((x[1:] - x[:-1]) ** 2).sum() - (field * x).sum()

    def constraints(x, field):
        return (x * x).sum(1) - 1

    x0, field = np.random.default_rng(0).normal(size=(2, n // 5, 5))
    return {
        "fun": fun,
        "x0": xp.asarray(x0),
        "args": (xp.asarray(field + 1),),
        "constraints": constraints,
    }


def classifier(xp, n):
    """Logistic regression on 200 samples, with unit norm and equal mean scores in two groups."""

    def fun(w, features, labels):
        return xp.log1p(xp.exp(-labels * (features @ w))).mean()

    def constraints(w, features, labels):
        scores = xp.tanh(features @ w)
        return xp.stack([w @ w - 1, scores[:100].mean() - scores[100:].mean()])

    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(200, n)), rng.choice([-1.0, 1.0], 200)
    args = (xp.asarray(features), xp.asarray(labels))
    return {
        "fun": fun,
        "x0": xp.asarray(np.full(n, n**-0.5)),
        "args": args,
        "constraints": constraints,
    }


def pendulum(xp, n):
    """The least-effort swing-up of a pendulum, by the midpoint rule on n / 3 steps."""
    steps = n // 3
    h = 3 / steps

    def fun(z, goal):
        return h * (z["torque"] ** 2).sum()

    def constraints(z, goal):
        state = z["state"]
        middle = (state[1:] + state[:-1]) / 2
        rate = xp.stack([middle[:, 1], z["torque"] - xp.sin(middle[:, 0])], 1)
        return state[0], state[1:] - state[:-1] - h * rate, state[-1] - goal

    goal = np.array([np.pi, 0.0])
    x0 = {
        "state": xp.asarray(np.linspace(0 * goal, goal, steps + 1)),
        "torque": xp.asarray(np.zeros(steps)),
    }
    return {"fun": fun, "x0": x0, "args": (xp.asarray(goal),), "constraints": constraints}


PROBLEMS = {problem.__name__: problem for problem in (valley, spins, classifier, pendulum)}
