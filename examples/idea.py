"""The figure of the manual's page on the idea.

usage: python examples/idea.py PICTURE
"""

import sys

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
figure.savefig(sys.argv[1], dpi=130)
