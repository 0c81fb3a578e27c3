"""The data and the clock that the speed benchmarks share."""

import itertools
import time

import jax
import numpy as np

from cvjax._data.sample import with_values
from cvjax._inputs.flatten import flatten, flatten_values
from cvjax._inputs.gather import gather
from cvjax._inputs.source import read_source


def log_gamma(n, d, k, seed=0):
    """Values, draws and scores for correlated logs of gamma variables, with tanh integrands."""
    shape = np.linspace(2, 10, d)
    factor = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d))))
    gammas = np.random.default_rng(seed).gamma(shape, size=(n, d))
    draws = np.log(gammas / shape) @ factor.T
    values = np.tanh(draws[:, np.arange(k) % d] / (1 + np.arange(k) // d))
    return np.ascontiguousarray(values), draws, (shape - gammas) @ np.linalg.inv(factor)


def mixture(n, d, seed=0):
    """The same for sin(pi mean(x)) under an equal mixture of N(-1, I) and N(1, I)."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(n, d)) + rng.choice([-1, 1], (n, 1))
    return np.sin(np.pi * draws.mean(1)), draws, np.tanh(draws.sum(1))[:, None] - draws


def rotated_mixture(n, d, shape, seed):
    """That mixture, rotated and stretched, with an integrand of two directions."""
    rng = np.random.default_rng(shape)
    matrix = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.exp(rng.uniform(-1, 1, d))
    across = rng.normal(size=d)
    across = (across - across.mean()) / np.linalg.norm(across - across.mean())
    f, x, s = mixture(n, d, seed)
    return f * (1 + np.cos(x @ across)), x @ matrix.T, s @ np.linalg.inv(matrix)


def numpy_design(draws, scores, order):
    """The Stein controls of all monomials up to `order`, with every column vectorised."""
    x, s = np.ascontiguousarray(draws.T), np.ascontiguousarray(scores.T)
    monomials, columns = {(): 1.0}, []
    for degree in range(1, order + 1):
        for term in itertools.combinations_with_replacement(range(len(x)), degree):
            if degree < order:
                monomials[term] = monomials[term[:-1]] * x[term[-1]]
            column = 0.0
            for j in set(term):
                power, first = term.count(j), term.index(j)
                column = column + power * monomials[term[:first] + term[first + 1 :]] * s[j]
                if power > 1:
                    lower = monomials[term[:first] + term[first + 2 :]]
                    column = column + power * (power - 1) * lower
            columns.append(column)
    return np.array(columns).T


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def first_and_warm(function, repeats=7):
    """The time of the first call, and the median of the next ones."""
    first = seconds(function)
    return first, float(np.median([seconds(function) for _ in range(repeats)]))


def sample_of(f, x, s, log_weights=None, scored=None):
    """The `Sample` that a method would get."""
    scored = tuple(range(x.shape[1])) if scored is None else scored
    inputs = gather(read_source(x, score=s, log_weights=log_weights), scored, scored)[0]
    return with_values(flatten(inputs, inputs.dtype(f))[0], flatten_values(f, inputs, "f")[0])
