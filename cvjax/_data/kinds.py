"""What is known of some integrands besides their values."""

from typing import Any, NamedTuple


class Kinds(NamedTuple):
    """Each field has an entry for each integrand.

    Attributes:
        step: How far the integrand is known to be able to move, even if no draw shows it. Else 0.
        bounded: Whether it is known to have no tail.
    """

    step: Any
    bounded: Any
