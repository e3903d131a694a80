"""Land on the Moon beyond a ridge, with the least fuel. The time of flight is free."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import trsqp_casadi

STEPS, GRAVITY, EXHAUST, FULL_THRUST = 60, 1.62, 3000, 6000  # SI units
START = [-2000, 600, 50, -10, 1500]  # position, velocity, mass


def ground(x):
    return 450 * ca.exp(-(((x + 600) / 220) ** 2))


def rate(state, thrust, tilt):
    push = thrust / state[4, :]
    return ca.vertcat(
        state[2:4, :], push * ca.sin(tilt), push * ca.cos(tilt) - GRAVITY, -thrust / EXHAUST
    )


opti = ca.Opti()
state, duration = opti.variable(5, STEPS + 1), opti.variable()
thrust, tilt = opti.variable(1, STEPS), opti.variable(1, STEPS)
before, after = state[:, :-1], state[:, 1:]
opti.subject_to(after == before + duration / STEPS * rate((before + after) / 2, thrust, tilt))
opti.subject_to([state[:, 0] == START, state[:4, -1] == 0])
opti.subject_to(state[1, 1:-1] >= 1.1 * ground(state[0, 1:-1]))
opti.subject_to(opti.bounded(0.2 * FULL_THRUST, thrust, FULL_THRUST))
opti.subject_to([opti.bounded(-1, tilt, 1), opti.bounded(10, duration, 200)])
opti.minimize(START[4] - state[4, -1])

opti.set_initial(state, np.linspace(START, [0, 0, 0, 0, 1450], STEPS + 1).T)
opti.set_initial(thrust, FULL_THRUST / 2)
opti.set_initial(duration, 60)
solution = trsqp_casadi.solve(opti)

x, y = solution.value(state[:2, :])
force, angle = solution.value(thrust), solution.value(tilt)
figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
along = np.linspace(-2100, 200, 300)
axes.fill_between(along, -40, ground(along).full().ravel(), color="0.75")
axes.plot(x, y, label=f"path: {solution.value(duration):.0f} s, {solution.value(opti.f):.1f} kg")
arrows = force * np.sin(angle), force * np.cos(angle)
axes.quiver(x[:-1], y[:-1], *arrows, color="C1", width=0.002, scale=9e4, label="thrust")
axes.set(xlabel="distance (m)", ylabel="height (m)", xlim=(-2100, 200), ylim=(-40, 800))
axes.set_aspect("equal")
axes.legend()
figure.savefig("landing.png")
