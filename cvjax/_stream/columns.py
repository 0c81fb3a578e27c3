"""What a stream records of each draw: its controls, written around an origin that can move."""

import functools
import math
from collections import Counter
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from cvjax._bases.polynomial import count_terms, stein_polynomials
from cvjax._bases.terms import terms_up_to
from cvjax._fits.elastic_net import ElasticNet, Lasso
from cvjax._fits.least_squares import LeastSquares
from cvjax._fits.ridge import Ridge
from cvjax._inputs.draws import takes_score
from cvjax._methods.controls import Controls
from cvjax._methods.polynomial import Polynomial
from cvjax._results.control_variate import ControlVariate

_UNSUPPORTED = (
    "A stream keeps no draws, so `method` must be `Polynomial` of one order and subset, or "
    "`Controls` of a function, fitted by `LeastSquares`, `Ridge`, `Lasso` or `ElasticNet`. For "
    "any other, pass the control variate that `cvjax.fit` gave on earlier draws."
)


class Columns(eqx.Module):
    """A stream's controls: polynomial ones, then a function's. With no `fit`, they are fixed."""

    function: Any
    fit: Any
    order: int = eqx.field(static=True)
    subset: tuple[int, ...] | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, method: Any) -> None:
        self.order, self.subset = 0, None
        if isinstance(method, ControlVariate):
            self.function, self.fit, self.name = method, None, "A fitted control variate"
            return
        if isinstance(method, Polynomial) and method.order != "auto" and not method._separate:
            self.order, self.subset = method.order, method.subset
        elif not isinstance(method, Controls):
            raise ValueError(_UNSUPPORTED)
        self.function = method.controls and method.controls.source
        self.fit, self.name = method.fit, method.traits.name
        stored = method.controls is not None and not callable(self.function)
        if stored or not isinstance(self.fit, LeastSquares | Ridge | Lasso | ElasticNet):
            raise ValueError(_UNSUPPORTED)

    def coordinates(self, tree: PyTree) -> Float[Array, " d"]:
        flat = ravel_pytree(tree)[0]
        if self.subset is not None and max(self.subset) >= len(flat):
            raise ValueError(
                f"`subset` has coordinate {max(self.subset)}, but a draw has {len(flat)}."
            )
        return flat if self.subset is None else flat[np.array(self.subset)]

    def terms(self, dimension: int) -> int:
        return count_terms(dimension, self.order)

    def given(self, draw: PyTree, score: PyTree) -> Float[Array, " c"]:
        if self.function is None:
            return jnp.zeros(0, jnp.float32)
        scored = takes_score(self.function)
        return ravel_pytree(self.function(draw, score) if scored else self.function(draw))[0]

    def polynomials(self, shifted: Float[Array, "n d"], scores: Array) -> Float[Array, "n p"]:
        return stein_polynomials(shifted.T, scores.T, jnp.ones_like(scores[0]), self.order, False).T

    def translation(self, shift: Float[Array, " d"]) -> Float[Array, "p p"]:
        """The map from the controls of monomials in x to those of monomials in x + shift."""
        size = self.terms(len(shift))
        rows, columns, counts, factors = _binomials(len(shift), self.order)
        entries = jnp.append(shift, 1)[factors].prod(1) * counts.astype(shift.dtype)
        return jnp.zeros((size, size), shift.dtype).at[rows, columns].set(entries)


@functools.lru_cache(maxsize=8)
def _binomials(dimension: int, order: int) -> tuple[np.ndarray, ...]:
    """The binomial expansion of each monomial in x + shift, with an entry for each divisor.

    An entry has the places of the monomial and the divisor, the coefficient, and the coordinates of
    the factors of `shift`.
    """
    index = {term: i for i, term in enumerate(terms_up_to(dimension, order)[1:])}
    entries = []
    for term, row in index.items():
        degrees = Counter(term)
        for kept in list(np.ndindex(*(m + 1 for m in degrees.values())))[1:]:
            divisor = Counter(dict(zip(degrees, kept)))
            rest = [*(degrees - divisor).elements(), *[dimension] * order][:order]
            count = math.prod(map(math.comb, degrees.values(), kept))
            entries.append([row, index[tuple(divisor.elements())], count, *rest])
    table = np.array(entries, np.int32).reshape(len(entries), 3 + order)
    return *table[:, :3].T, table[:, 3:]
