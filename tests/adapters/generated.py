"""One family of problems, whose data decide their kind and their units. JAX compiles it once."""

from functools import cache

import numpy as np

N = 5


def fun(x, p):
    z = x / p["units"]
    return p["worth"] * (z @ p["hessian"] @ z / 2 + p["slope"] @ z + 0.05 * (z**4).sum())


def constraints(x, p):
    z = x / p["units"]
    return p["rows"][0] * (p["normal"] @ (z - p["inner"]) + p["bend"] * (z - p["inner"])[0] ** 2)


def inequalities(x, p):
    z = x / p["units"] - p["inner"]
    return p["rows"][1] * (z @ z - p["radius"]), p["rows"][2] * (p["faces"] @ z - 0.3)


def draw(seed, size, *, is_convex=True, spread=0):
    """Each member has a feasible point. Its units are off by up to 2 to the power `spread`."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(size, N, N))
    p = {
        "hessian": roots @ roots.mT / N + 0.1 * np.eye(N) if is_convex else roots + roots.mT,
        "slope": 2 * rng.normal(size=(size, N)),
        "normal": rng.normal(size=(size, N)),
        "bend": rng.normal(size=size) * (not is_convex),
        "inner": rng.normal(size=(size, N)),
        "radius": rng.uniform(0.5, 9, size),
        "faces": rng.normal(size=(size, 2, N)),
    }
    start = rng.normal(size=(size, N))
    lower, upper = p["inner"] + rng.uniform(0.1, 2, (2, size, N)) * [[[-1]], [[1]]]
    lower[rng.random((size, N)) < 0.3], upper[rng.random((size, N)) < 0.3] = -np.inf, np.inf
    is_fixed = (rng.random((size, N)) < 0.2) & (np.arange(N) == N - 1)
    lower, upper = (np.where(is_fixed, p["inner"], side) for side in (lower, upper))
    for name, shape in {"units": (size, N), "worth": size, "rows": (size, 3)}.items():
        p[name] = 2.0 ** rng.integers(-spread, spread + 1, shape)
    return p | {"x0": p["units"] * start, "lower": p["units"] * lower, "upper": p["units"] * upper}


def stated(p):
    return {
        "constraints": constraints,
        "inequalities": inequalities,
        "bounds": (p["lower"], p["upper"]),
    }


@cache
def solver(fw, lockstep):
    def solve(p):
        return fw.adapter.minimize_batch(fun, p["x0"], (p,), **stated(p), lockstep=lockstep)

    return fw.compiled(solve)


def on(fw, p):
    return {name: fw.array(values) for name, values in p.items()}


def together(fw, p, lockstep=True):
    return solver(fw, lockstep)(on(fw, p))


def alone(fw, p, i):
    """By the main solver."""
    p = on(fw, {name: values[i] for name, values in p.items()})
    return fw.minimize(fun, p["x0"], (p,), **stated(p))


def problem(fw, p, i):
    p = on(fw, {name: values[i] for name, values in p.items()})
    return fw.adapter.Problem(fun, p["x0"], (p,), **stated(p))
