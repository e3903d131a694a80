"""The best return at each level of risk, with no short sales and at most 30% in one asset."""

import matplotlib.pyplot as plt
import numpy as np

import trsqp

# An invented market: yearly returns and volatilities, and one factor that all assets share.
NAMES = ["bills", "bonds", "credit", "gold", "property", "stocks", "small caps", "emerging"]
RETURNS = np.array([2.0, 3.2, 4.4, 3.6, 6.0, 7.4, 8.4, 9.0]) / 100
VOLATILITY = np.array([1, 5, 8, 15, 14, 16, 21, 24]) / 100
LOADING = np.array([0, -0.2, 0.5, -0.1, 0.7, 0.9, 0.85, 0.75])
COVARIANCE = np.outer(VOLATILITY, VOLATILITY) * (
    np.outer(LOADING, LOADING) + np.diag(1 - LOADING**2)
)


def best_portfolio(risk):
    return trsqp.minimize(
        lambda w: -RETURNS @ w,
        np.full(len(NAMES), 1 / len(NAMES)),
        bounds=[(0, 0.3)] * len(NAMES),
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: risk**2 - w @ COVARIANCE @ w},
        ],
    )


risks = np.linspace(0.035, 0.17, 12)
results = [best_portfolio(risk) for risk in risks]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(100 * risks, [-100 * result.fun for result in results], "o-", label="best portfolios")
left.plot(100 * VOLATILITY, 100 * RETURNS, "k.", label="single assets")
left.set(xlabel="volatility (%)", ylabel="return (%)")
left.legend()
right.stackplot(100 * risks, np.transpose([result.x for result in results]), labels=NAMES)
right.set(xlabel="volatility (%)", ylabel="share", xlim=100 * risks[[0, -1]], ylim=(0, 1))
right.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
figure.savefig("portfolio.png")
