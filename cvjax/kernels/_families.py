"""The kernels themselves. Below, z is the squared distance between x and y."""

import abc
import itertools
import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import namespace
from cvjax._runtime.limits import require_number


class Radial(eqx.Module):
    """A function of `z / scale**2`, whose Stein kernel needs only matrix products."""

    scale: eqx.AbstractVar[Any]

    def __check_init__(self) -> None:
        if self.scale is not None:
            require_number("scale", self.scale, positive=True)

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        if self.scale is None:
            raise ValueError("Give this kernel a `scale`, or let `cvjax.Kernel` choose one.")
        return self._profile(jnp.sum(((x - y) / self.scale) ** 2), 0)[0]

    @abc.abstractmethod
    def _profile(self, z: Array, derivatives: int) -> list[Array]:
        """The kernel at scale 1, and its first few derivatives with respect to z."""


class Gaussian(Radial):
    """`exp(-z / scale**2)`, with z the squared distance (Rasmussen and Williams, 2006).

    Pick it for very smooth integrands in a few dimensions.

    Attributes:
        scale: The length scale. None means the median heuristic on whitened draws, as for every
            radial kernel.
    """

    scale: Any = None

    def _profile(self, z: Array, derivatives: int) -> list[Array]:
        value = namespace(z).exp(-z)
        return [*itertools.islice(itertools.cycle((value, -value)), derivatives + 1)]


class RationalQuadratic(Radial):
    """`1 / (1 + z / scale**2)` (Rasmussen and Williams, 2006, section 4.2).

    Pick it when the scale is hard to choose, since it is less sensitive to the scale than
    `Gaussian`.
    """

    scale: Any = None

    def _profile(self, z: Array, derivatives: int) -> list[Array]:
        inverse = 1 / (1 + z)
        return _power_profile(inverse, inverse, 1.0, derivatives)


class InverseMultiquadric(Radial):
    """`(1 + z / scale**2) ** -0.5` (Gorham and Mackey, 2017).

    Pick it unless you know better. Its slow decay suits tails, and it is the default.
    """

    scale: Any = None

    def _profile(self, z: Array, derivatives: int) -> list[Array]:
        value = 1 / namespace(z).sqrt(1 + z)
        return _power_profile(value, value**2, 0.5, derivatives)


def _power_profile(value: Array, inverse: Array, power: float, derivatives: int) -> list[Array]:
    profile = [value]
    for j in range(derivatives):
        profile.append(-(power + j) * inverse * profile[-1])
    return profile


class Matern(Radial):
    """`2**(1 - nu) / gamma(nu) * r**nu * K_nu(r)`, with `r = sqrt(2 nu z) / scale`.

    K is the modified Bessel function (Rasmussen and Williams, 2006, section 4.2). Pick it for an
    integrand that has only a few derivatives.

    Attributes:
        nu: The smoothness, a half-integer above the order of the Stein operator.
    """

    scale: Any = None
    nu: float = eqx.field(static=True, default=4.5)

    def __check_init__(self) -> None:
        if not (isinstance(self.nu, numbers.Real) and self.nu % 1 == 0.5 and 0 < self.nu < 20):
            raise ValueError(f"`nu` must be one of 0.5, 1.5, ..., 19.5, not {self.nu!r}.")

    def _profile(self, z: Array, derivatives: int) -> list[Array]:
        distance, degree = safe_sqrt(2 * self.nu * z), int(self.nu)
        envelope = namespace(z).exp(-distance) / _bessel_coefficients(degree)[-1]

        def shape(degree: int) -> Array:
            polynomial = 0 * z
            for coefficient in _bessel_coefficients(max(degree, -degree - 1)):
                polynomial = polynomial * distance + coefficient
            # A derivative that is infinite at zero is only ever used times a power of z.
            return (
                polynomial
                if degree >= 0
                else safe_divide(polynomial, distance ** (-2 * degree - 1))
            )

        return [(-self.nu) ** j * envelope * shape(degree - j) for j in range(derivatives + 1)]


def _bessel_coefficients(degree: int) -> list[float]:
    """The coefficients of the reverse Bessel polynomial, highest power first."""
    return [math.perm(degree + j, j) * math.comb(degree, j) / 2**j for j in range(degree + 1)]


class _Damped(eqx.Module):
    a: Any
    b: Any

    def __check_init__(self) -> None:
        require_number("a", self.a)
        require_number("b", self.b, positive=True)

    def _bump(self, x: Array, y: Array) -> Array:
        return jnp.exp(-jnp.sum((x - y) ** 2) / (2 * self.b**2))


class Product(_Damped):
    """`exp(-z / 2 b**2) / (1 + a x'x + a y'y)` (Oates et al., 2017).

    Pick it for draws centred at the origin, when the control should fade in the tails.
    """

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self._bump(x, y) / (1 + self.a * (x @ x + y @ y))


class SeparableProduct(_Damped):
    """`exp(-z / 2 b**2) / ((1 + a x'x) (1 + a y'y))`, the "prodsim" kernel of the R package ZVCV.

    Pick it as you would `Product`. It fades faster when both points are far out.
    """

    def __call__(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return self._bump(x, y) / ((1 + self.a * x @ x) * (1 + self.a * y @ y))
