"""The figures of the manual's page on the idea.

usage: python examples/idea.py FOLDER
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import cvjax

x, grid = np.random.default_rng(0).normal(size=200), np.linspace(-2.5, 2.5, 501)
cv = cvjax.fit(np.exp(x / 2), x, score=-x, method=cvjax.Polynomial(2))
smooth = np.exp(grid / 2), np.array([cv(point, -point) for point in grid])

# The field that solves h' - x h = [x <= 1] - P, for a standard normal x.
below, cdf = grid <= 1, stats.norm.cdf
field = np.where(below, cdf(grid) * cdf(-1), cdf(-grid) * cdf(1)) / stats.norm.pdf(grid)
jump = 1.0 * below, np.gradient(field, grid) - grid * field

figure, axes = plt.subplots(2, figsize=(6.4, 5), sharex=True, layout="constrained")
titles = (
    "A smooth integrand, and a fitted quadratic control",
    "An indicator, and a field with a kink",
)
for ax, (f, control), title in zip(axes, (smooth, jump), titles):
    away = np.abs(grid - 1) > 0.015
    ax.plot(grid, f, color="0.45", label="integrand f")
    ax.plot(grid[away], control[away], "--", color="C1", label="control c, with mean zero")
    ax.plot(grid[away], (f - control)[away], color="C0", linewidth=2.5, label="f \N{MINUS SIGN} c")
    ax.set_title(title, loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
axes[0].legend(frameon=False)
axes[1].set_xlabel("x, a standard normal variable")
figure.savefig(Path(sys.argv[1]) / "idea.png", dpi=130)

# One group, whose mean is observed as 2 with an sd of 1, and whose effect has the prior N(0, sd^2).
rng = np.random.default_rng(0)
sd = rng.gamma(4, 0.35, 300)
variance = sd**2 / (1 + sd**2)
effect = rng.normal(2 * variance, variance**0.5)
# Given the sd, the effect is Gaussian. So a constant field, minus its variance, is exact.
score = (2 - effect) - effect / sd**2
corrected = effect - (-variance * score)

figure, axes = plt.subplots(1, 2, figsize=(6.4, 2.8), sharey=True, layout="constrained")
titles = "The draws", "After the conditional control"
for ax, values, colour, title in zip(axes, (effect, corrected), ("0.45", "C0"), titles):
    ax.plot(sd, values, ".", color=colour, markersize=4)
    ax.set_title(title, loc="left", fontsize=11)
    ax.set_xlabel("the scale of the group effects")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("one group's effect")
figure.savefig(Path(sys.argv[1]) / "conditional.png", dpi=130)
