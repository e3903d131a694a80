"""Models as CasADi's users write them. Each function returns an `Opti`."""

import casadi as ca
import numpy as np


def _runge_kutta(rate, x, u, h):
    k1 = rate(x, u)
    k2 = rate(x + h / 2 * k1, u)
    k3 = rate(x + h / 2 * k2, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))


def _shoot(opti, rate, states, controls, h):
    x, u, step = ca.SX.sym("x", states.size1()), ca.SX.sym("u", controls.size1()), ca.SX.sym("h")
    advance = ca.Function("advance", [x, u, step], [_runge_kutta(rate, x, u, step)])
    opti.subject_to(states[:, 1:] == advance.map(controls.size2())(states[:, :-1], controls, h))


def hs71():
    """Hock and Schittkowski (1981), problem 71."""
    opti = ca.Opti()
    x = opti.variable(4)
    opti.minimize(x[0] * x[3] * ca.sum1(x[:3]) + x[2])
    opti.subject_to([x[0] * x[1] * x[2] * x[3] >= 25, ca.sumsqr(x) == 40, opti.bounded(1, x, 5)])
    opti.set_initial(x, [1, 5, 5, 1])
    return opti


def oscillator(steps=100):
    """Bring a Van der Pol oscillator to rest, by multiple shooting from zeros."""
    opti = ca.Opti()
    x, u = opti.variable(2, steps + 1), opti.variable(1, steps)
    _shoot(opti, lambda x, u: ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]), x, u, 10 / steps)
    opti.subject_to([x[:, 0] == [0, 1], opti.bounded(-1, u, 1), x[0, :] >= -0.25])
    opti.minimize(10 / steps * (ca.sumsqr(x) + ca.sumsqr(u)))
    return opti


def lap(steps=200):
    """The least time along a track with a speed limit that varies."""
    opti = ca.Opti()
    x, u, time = opti.variable(2, steps + 1), opti.variable(1, steps), opti.variable()
    _shoot(opti, lambda x, u: ca.vertcat(x[1], u - x[1]), x, u, time / steps)
    opti.subject_to(x[1, :] <= 0.9 - 0.4 * ca.sin(7 * x[0, :]))
    opti.subject_to([opti.bounded(0, u, 1), x[:, 0] == 0, x[0, -1] == 1, time >= 0])
    opti.minimize(time)
    opti.set_initial(x[1, :], 1), opti.set_initial(time, 1)
    return opti


def swing_up(steps=80):
    """A pole on a cart, from hanging to upright."""

    def rate(x, force):
        sin, cos = ca.sin(x[1]), ca.cos(x[1])
        push = (force + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return ca.vertcat(x[2:], push, -(push * cos + 9.81 * sin) / 0.5)

    opti, goal = ca.Opti(), np.array([1, np.pi, 0, 0])
    x, u = opti.variable(4, steps + 1), opti.variable(1, steps)
    _shoot(opti, rate, x, u, 2 / steps)
    opti.subject_to([x[:, 0] == 0, x[:, -1] == goal, opti.bounded(-20, u, 20)])
    opti.subject_to(opti.bounded(-2, x[0, :], 2))
    opti.minimize(2 / steps * ca.sumsqr(u))
    opti.set_initial(x, np.outer(goal, np.linspace(0, 1, steps + 1)))
    return opti


def chain(links=300):
    """Springs and weights that hang over a slope."""
    opti = ca.Opti()
    p = opti.variable(2, links + 1)
    lengths = ca.sqrt(ca.sum1(ca.diff(p, 1, 1) ** 2))
    opti.minimize(35 * links * ca.sumsqr(lengths - 1 / links) + 392 / links * ca.sum2(p[1, :]))
    opti.subject_to([p[:, 0] == [-2, 1], p[:, -1] == [2, 1], p[1, :] >= 0.5 + 0.1 * p[0, :]])
    opti.set_initial(p, [np.linspace(-2, 2, links + 1), np.ones(links + 1)] * np.ones((2, 1)))
    return opti


def estimation(steps=1000):
    """The rates of a predator and its prey, from noisy counts."""

    def rate(x, k):
        return ca.vertcat(x[0] * (k[0] - k[1] * x[1]), x[1] * (k[2] * x[0] - k[3]))

    truth, counts = [1.1, 0.04, 0.01, 0.4], [ca.DM([60, 10])]
    for _ in range(steps):
        counts.append(_runge_kutta(rate, counts[-1], truth, 20 / steps))
    counts = ca.hcat(counts).full() + np.random.default_rng(0).normal(0, 2, (2, steps + 1))
    opti = ca.Opti()
    x, k = opti.variable(2, steps + 1), opti.variable(4)
    _shoot(opti, rate, x, ca.repmat(k, 1, steps), 20 / steps)
    opti.subject_to(k >= 0)
    opti.minimize(ca.sumsqr(x - counts))
    opti.set_initial(x, counts), opti.set_initial(k, [1, 0.1, 0.1, 1])
    return opti


def portfolio(assets=100):
    """The best return at a limited risk, with a dense covariance."""
    rng, opti = np.random.default_rng(0), ca.Opti()
    loads, w = rng.normal(0, 0.1, (assets, 5)), opti.variable(assets)
    covariance = loads @ loads.T + np.diag(rng.uniform(0.01, 0.05, assets))
    opti.minimize(-ca.dot(rng.uniform(0.02, 0.12, assets), w))
    opti.subject_to([ca.sum1(w) == 1, w >= 0, ca.bilin(covariance, w) <= 0.05**2])
    return opti


def packing(discs=12):
    """The largest equal discs in a square."""
    opti = ca.Opti()
    p, r = opti.variable(2, discs), opti.variable()
    opti.minimize(-r)
    opti.subject_to([ca.vec(p) >= r, ca.vec(p) <= 1 - r, r >= 0])
    for i in range(discs):
        for j in range(i):
            opti.subject_to(ca.sumsqr(p[:, i] - p[:, j]) >= 4 * r**2)
    opti.set_initial(p, np.random.default_rng(0).uniform(size=(2, discs)))
    return opti


MODELS = (hs71, packing, portfolio, oscillator, swing_up, lap, chain, estimation)
