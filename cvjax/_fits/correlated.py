"""Fits that minimise the variance of a chain's mean, and not the variance of one draw."""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from cvjax._bases.given import GivenBasis, PerDraw
from cvjax._bases.regression import Regression
from cvjax._data.sample import Sample
from cvjax._fits.base import CHEAPER, AbstractFit, Solution
from cvjax._numerics.linalg import safe_divide, solve_semidefinite
from cvjax._runtime.limits import SizeError, require_integer


class AsymptoticVariance(AbstractFit):
    """Minimise an estimate of the chain's asymptotic variance (Belomestny et al., 2020).

    With U_t and F_t the sums of the centred controls and integrand over window t,

        beta = inv(sum_t U_t U_t') sum_t U_t F_t.

    Pick it for a slowly mixing chain and a few controls that cannot be exact. No lag crosses from
    one chain into the next.

    Attributes:
        kind: `"spectral"`, with Bartlett's window, or `"batch_means"`.
        window: The number of lags, or the batch length. The default is the square root of a chain's
            length.
    """

    kind: Literal["spectral", "batch_means"] = eqx.field(static=True, default="spectral")
    window: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.kind not in ("spectral", "batch_means"):
            raise ValueError(f"`kind` must be 'spectral' or 'batch_means', not {self.kind!r}.")
        if self.window is not None:
            require_integer("window", self.window, 1)

    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        sample, size = regression.sample, regression.size
        length = sample.size // sample.chains
        window = min(self.window or math.isqrt(length), length)
        batches = sample.chains * -(-length // window)
        if size >= batches:
            raise SizeError(
                f"`AsymptoticVariance` cannot fit {size:,} controls from {batches:,} windows of "
                f"{window:,} draws. Use a shorter `window`, or `LeastSquares`. {CHEAPER}"
            )
        columns = jnp.concatenate([regression.design(), sample.values], 1)
        terms = _by_chain((columns - sample.weights @ columns) * sample.weights[:, None], sample)
        if self.kind == "spectral":
            # The squares of all moving sums weigh the autocovariances as Bartlett's window does.
            totals = jnp.pad(terms, ((0, 0), (window, window - 1), (0, 0))).cumsum(1)
            sums = totals[:, window:] - totals[:, :-window]
        else:
            padded = jnp.pad(terms, ((0, 0), (0, -length % window), (0, 0)))
            sums = padded.reshape(batches, window, -1).sum(1)
        sums = sums.reshape(-1, columns.shape[1]) * sample.size
        products = sums[:, :size].T @ sums
        return Solution(solve_semidefinite(products[:, :size], products[:, size:]))


class DellaportasKontoyiannis(AbstractFit):
    """The coefficients of Dellaportas and Kontoyiannis (2012), for `Controls` that are `h - Ph`.

    Here Ph(x) is the mean of h after one step of the chain from x. With d_t = h(x_t) - Ph(x_(t-1)),

        beta = inv(mean(d_t d_t')) cov(h + Ph, f).

    Pick it over `AsymptoticVariance` when P is the very chain that made the draws, unthinned and
    reversible: it aims at the same coefficients, with no window to choose.

    Args:
        h: The values of h at the draws, or h as a function of one draw. It has an entry for each
            control.
    """

    h: PerDraw

    def __init__(self, h: PyTree | Callable[..., PyTree]) -> None:
        self.h = PerDraw(h, "h")

    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        sample, basis = regression.sample, regression.basis
        h = self.h.read(sample)
        if not isinstance(basis, GivenBasis) or h.shape[1] != basis.size:
            raise ValueError(
                "`DellaportasKontoyiannis` is a fit for `Controls`, and `h` must have an entry for "
                f"each control: it has {h.shape[1]}, and there are {basis.size}."
            )
        h = (h - sample.weights @ h) * basis.unit
        ph = h - regression.design()
        centred = sample.values - sample.weights @ sample.values
        cross = ((h + ph).T * sample.weights) @ centred
        surprises = (_by_chain(h, sample)[:, 1:] - _by_chain(ph, sample)[:, :-1]).reshape(
            -1, h.shape[1]
        )
        weights = _by_chain(sample.weights[:, None], sample)
        pairs = jnp.minimum(weights[:, 1:], weights[:, :-1]).ravel()
        gram = (surprises.T * safe_divide(pairs, pairs.sum())) @ surprises
        return Solution(solve_semidefinite(gram, cross))


def _by_chain(columns: Float[Array, "n c"], sample: Sample) -> Float[Array, "chains length c"]:
    return columns.reshape(sample.chains, -1, columns.shape[1])
