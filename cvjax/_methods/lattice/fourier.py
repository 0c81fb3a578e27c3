"""Fourier transforms over the last axes of an array, which are those of a periodic grid."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Shape = tuple[int, ...]


def to_modes(fields: Float[Array, "*batch sites"], shape: Shape) -> Complex[Array, "*batch modes"]:
    """The Fourier transform of real fields, as the half of the modes that determines the rest."""
    modes = jnp.fft.rfftn(fields.reshape(-1, *shape), axes=range(1, len(shape) + 1))
    return modes.reshape(*fields.shape[:-1], math.prod(modes.shape[1:]))


def to_sites(modes: Array, shape: Shape) -> Float[Array, "*batch sites"]:
    """The inverse of `to_modes`."""
    grid = modes.reshape(-1, *shape[:-1], shape[-1] // 2 + 1)
    fields = jnp.fft.irfftn(grid, shape, axes=range(1, len(shape) + 1))
    return fields.reshape(*modes.shape[:-1], math.prod(shape))


def copies(shape: Shape) -> np.ndarray:
    """How many modes of the whole grid each stored one stands for."""
    return np.where(2 * _momenta(shape)[-1] % shape[-1] == 0, 1, 2).astype(np.int8)


def classes(shape: Shape, reflections: bool) -> np.ndarray:
    """A label for each mode, from 0 up, which it shares with its mirror images.

    The power of a real field is always the same at p and at -p.
    """
    sides, p = np.array(shape)[:, None], _momenta(shape)
    images = [np.minimum(p, sides - p)] if reflections else [p, -p]
    places = np.min([np.ravel_multi_index(tuple(x % sides), shape) for x in images], 0)
    return np.unique(places, return_inverse=True)[1]


def hops(shape: Shape) -> np.ndarray:
    """For each axis and mode, the filter that averages the two neighbours along that axis."""
    return np.cos(2 * np.pi * _momenta(shape) / np.array(shape)[:, None])


def _momenta(shape: Shape) -> np.ndarray:
    """For each axis and mode, how many waves fit in the grid."""
    return np.indices((*shape[:-1], shape[-1] // 2 + 1)).reshape(len(shape), -1)
