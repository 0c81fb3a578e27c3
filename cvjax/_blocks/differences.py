"""Functions of flat points, with their derivatives along given directions.

An eager call takes finite differences, which need only the model's values, and so compile no second
program. A traced call uses autodiff.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cvjax._blocks.gaussians import Function, on_points

# Steps in sds, for float64 and float32. Each is near the square root of that type's rounding error,
# allowing for draws that lie many sds from zero.
_STEPS = (1e-6, 1e-3)
# A one-sided difference over this step is still good to two digits.
_LONGEST = 1e-2
# A central difference over this step is good to five digits in either type.
_REFERENCE = 4e-3


class Differenced(NamedTuple):
    """A function of flat points, and the step that suits its rounding.

    Attributes:
        spread: The sd of each of the function's outputs over some draws.
    """

    function: Function
    step: float
    spread: Float[np.ndarray, " c"]

    @classmethod
    def of(cls, function: Function, draws: Float[np.ndarray, "m d"]) -> "Differenced":
        """Pick the step by trial, since a float64 function may work partly in float32."""
        towards = np.roll(draws, len(draws) // 2, 0) - draws
        steps = np.array([0, _REFERENCE, -_REFERENCE, *_STEPS])[:, None, None]
        values = function((draws + steps * towards).reshape(-1, draws.shape[1]))
        here, up, down, *tried = values.reshape(len(steps), len(draws), -1).astype(float)
        slope = (up - down) / (2 * _REFERENCE)
        errors = np.median(abs((tried - here) / steps[3:] - slope), 1) / np.median(abs(slope), 0)
        return cls(function, _STEPS[np.nansum(errors.clip(0, 1), 1).argmin()], here.std(0))

    def entries(self, places: Int[np.ndarray, " kept"]) -> "Differenced":
        return Differenced(lambda x: self.function(x)[:, places], self.step, self.spread[places])

    def slopes(
        self,
        points: Float[np.ndarray, "k m d"],
        values: Float[np.ndarray, "k m c"],
        directions: Float[np.ndarray, "k m d"],
        narrowing: Float[np.ndarray, " m"],
    ) -> Float[np.ndarray, "k m c"]:
        """The derivatives along `directions` of at most about an sd, given the `values` there.

        A step that crosses a jump counts as a slope of 0. A jump changes the value by order 1, and
        a slope by the order of the step, so the square root of the step separates the two.

        Rounding does not shrink with a block's sd. So where the sd is `narrowing` times smaller
        than usual, the step is that many times longer.
        """
        step = np.clip(self.step * narrowing, self.step, _LONGEST)[:, None]
        changes = on_points(self.function, points + step * directions) - values
        jumps = abs(changes) > step**0.5 * (self.spread + np.ptp(values, axis=0))
        changes[jumps] = 0
        return changes / step


class Differentiated(NamedTuple):
    """Like `Differenced`, by autodiff. `along(x, v)` is the derivative at x in the direction v."""

    function: Function
    along: Callable[[Any, Any], Any]

    def entries(self, places: Int[np.ndarray, " kept"]) -> "Differentiated":
        return Differentiated(
            lambda x: self.function(x)[:, places], lambda x, v: self.along(x, v)[:, places]
        )

    def slopes(self, points: Any, values: Any, directions: Any, narrowing: Any) -> Any:
        flat = (x.reshape(-1, x.shape[-1]) for x in (points, directions))
        return self.along(*flat).reshape(values.shape)


Sloped = Differenced | Differentiated
