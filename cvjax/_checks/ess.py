"""The bulk and tail effective sample sizes of raw chains (Vehtari et al., 2021)."""

import numpy as np
from jaxtyping import Float

from cvjax._checks.rhat import in_blocks_of_quantities, normal_scores, split_chains


def bulk_and_tail_ess(values: Float[np.ndarray, "chains draws k"]) -> Float[np.ndarray, "2 k"]:
    """The ESS of the ranks' normal scores, and the lesser ESS of the 5% and 95% events."""

    def of(block: np.ndarray) -> np.ndarray:
        halves, ends = split_chains(block), np.quantile(block, [0.05, 0.95], (0, 1))
        tails = (_ess((halves <= end).astype(float)) for end in ends)
        return np.stack([_ess(normal_scores(halves)), np.minimum(*tails)])

    if values.shape[1] < 4:
        return np.full((2, values.shape[2]), np.nan)
    return in_blocks_of_quantities(of, values)


def _ess(x: Float[np.ndarray, "chains n k"]) -> Float[np.ndarray, " k"]:
    """The ESS, draws / tau, by the initial monotone sequence.

    tau = -1 + 2 sum_j P_j, where P_j is the sum of the autocorrelations at lags 2j and 2j + 1. The
    sum ends before the first P_j that is not positive, and no P_j may exceed an earlier one. The
    even lag of that last pair counts once, which steadies the result for antithetic chains.
    """
    (chains, n, k), means = x.shape, x.mean(1, keepdims=True)
    power = (abs(np.fft.rfft(x - means, 2 * n, 1)) ** 2).mean(0)
    covariances = np.fft.irfft(power, axis=0)[:n] / n
    within, total = covariances[0] * n / (n - 1), covariances[0] + means.var(0, ddof=1)[0]
    rho = 1 - (within - covariances) / np.where(total > 0, total, 1)
    rho[0] = 1
    even, odd = rho[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2, k).swapaxes(0, 1)
    pairs = even + odd
    last = np.cumprod(pairs[:-1] > 0, 0).sum(0)
    counted = np.minimum.accumulate(pairs, 0) * (np.arange(len(pairs))[:, None] < last)
    final, whole = even[last, np.arange(k)], pairs[last, np.arange(k)] >= 0
    tau = -1 + 2 * counted.sum(0) + final * ((final > 0) | whole)
    # This bounds the result by draws * log10(draws).
    tau = np.maximum(tau, 1 / np.log10(chains * n))
    return chains * n / np.where(np.ptp(x, (0, 1)) > 0, tau, 1)
