"""The error of a proportion that few draws show."""

from jaxtyping import Array

# With fewer draws in an event, neither a fit nor a normal approximation can be trusted.
ENOUGH_EVENTS = 10


def adjusted_variance(share: Array, draws: Array) -> Array:
    """That of a proportion, after Agresti and Coull (1998). It is never zero."""
    adjusted = (share * draws + 2) / (draws + 4)
    return adjusted * (1 - adjusted) / draws
