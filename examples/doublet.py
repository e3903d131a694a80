"""Split a spectral line into two peaks whose areas are known to stand as 2 to 1."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

import trsqp

energy = np.linspace(97, 104, 120)  # eV


def peaks(x):
    """x has the height, the centre and the width of each peak."""
    return [h * np.exp(-0.5 * ((energy - c) / w) ** 2) for h, c, w in np.reshape(x, (2, 3))]


TRUTH = [9000, 99.6, 0.45, 3375, 100.7, 0.6]
counts = np.random.default_rng(1).poisson(sum(peaks(TRUTH)) + 400)  # a simulated measurement


def misfit(x):
    return np.sum((sum(peaks(x)) + 400 - counts) ** 2 / counts)


result = trsqp.minimize(
    misfit,
    [5000, 99, 1, 5000, 101, 1],
    bounds=[(0, None), (97, 104), (0.05, 3)] * 2,
    constraints=[
        NonlinearConstraint(lambda x: x[0] * x[2] - 2 * x[3] * x[5], 0, 0),  # the areas
        NonlinearConstraint(lambda x: x[4] - x[1], 0.5, 1.5),  # the splitting
    ],
)

figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
axes.plot(energy, counts, "k.", markersize=4, label="counts")
axes.plot(energy, sum(peaks(result.x)) + 400, color="C3", label="fit")
for peak, name in zip(peaks(result.x), ["first peak", "second peak"], strict=True):
    axes.fill_between(energy, 400, peak + 400, alpha=0.4, label=name)
axes.set(xlabel="energy (eV)", ylabel="counts")
axes.legend()
figure.savefig("doublet.png")
