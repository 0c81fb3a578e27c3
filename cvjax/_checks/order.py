"""Signs that draws are not in the order of a chain, on which every error bar relies."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

OUT_OF_ORDER = "out_of_order"
_INTERLEAVED = (
    "Each draw is like the one {period} places before it, and not like its neighbour. So these are "
    "probably {period} chains or walkers, interleaved, which hides their autocorrelation. Reshape "
    "them to (draw, {period}, ...), swap those two axes and pass `chains=True`."
)
_RESAMPLED = (
    "{share:.0%} of the draws repeat one that is far from them in the order, as after resampling, "
    "which hides their dependence. Pass the draws from before resampling with their "
    "`log_weights`, or sort them so that repeats stand together."
)
# How many draws of a chain are examined.
MOST_DRAWS = 2**12
# Repeats this close fall within the window of an error bar.
_NEAR = 8
# Chance gives autocorrelations of about 1 / sqrt(n), or a few times that in a slow chain.
_CLEAR = 0.3


class Disorder(NamedTuple):
    """What is wrong with the order, and the factor by which that understates a mean's variance."""

    message: str
    inflation: float


def disorder(chain: Shaped[np.ndarray, "n d"], length: int) -> Disorder | None:
    """Judge a chain of `length` draws by its first ones."""
    count, spread = len(chain), chain.std(0)
    if count < 200 or not (np.isfinite(spread).all() and np.ptp(chain, axis=0).any()):
        return None
    z = (chain - chain.mean(0))[:, spread > 0] / spread[spread > 0]
    # Equal draws have equal projections, which sorting brings together.
    projection = (z * np.cos(np.arange(z.shape[1]))).sum(1)
    order = np.argsort(projection, kind="stable")
    share = ((np.diff(projection[order]) == 0) & (np.diff(order) > _NEAR)).sum() / count
    if share > 0.2 and not _on_a_grid(z):
        # A draw's mean number of twins grows in proportion to the draws that are examined.
        twins = (np.unique(projection, return_counts=True)[1] ** 2).sum() / count - 1
        return Disorder(_RESAMPLED.format(share=share), float(1 + twins * length / count))
    spectrum = (abs(np.fft.rfft(z[:, :: len(z.T) // 8 + 1], 2 * count, 0)) ** 2).mean(1)
    correlations = np.fft.irfft(spectrum)[: count // 8] / count
    period = int(correlations[1:].argmax()) + 1
    # An antithetic chain peaks at lag 2 as well, but its correlation at lag 1 is as large.
    if period > 1 and correlations[period] > _CLEAR + 2 * abs(correlations[1:period]).max():
        # The autocorrelation time of an AR(1) process, for the coordinate that mixes most slowly.
        jumps = ((z[period:] - z[:-period]) ** 2).mean(0).min()
        time = np.clip(4 / jumps - 1, 1, length / period)
        return Disorder(_INTERLEAVED.format(period=period), float(time))
    return None


def _on_a_grid(draws: Float[np.ndarray, "n d"]) -> bool:
    """Whether the values are evenly spaced, as for counts or few digits. They repeat by chance."""
    gaps = np.diff(max((np.unique(column) for column in draws.T), key=len))
    # Half precision has a spacing for each power of two, so its gaps take only a few values.
    return bool(np.median(gaps) <= 3 * gaps.min() or 2 * len(np.unique(gaps)) < len(gaps))
