"""A method run on different coordinates for each integrand."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from cvjax._bases.regression import nearest_coordinates
from cvjax._bases.terms import padded
from cvjax._data.folds import Folds, thin
from cvjax._data.report import Report
from cvjax._data.sample import Sample, select_integrands
from cvjax._data.whitening import standardise
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits


class PerIntegrand(AbstractMethod):
    """Runs `method` on each integrand alone, with the coordinates that `subsets` lists for it.

    If `subsets` is None, each integrand gets the one coordinate that explains it best.
    """

    method: AbstractMethod
    subsets: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        coordinates = self._coordinates(sample)
        trained = _each(lambda one, _: self.method.train(one, key), sample, coordinates)
        return Trained(_Separate(trained.control, coordinates), _joined(trained.report))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        def leave_out(one: Sample, _: None) -> LeftOut:
            return self.method.leave_folds_out(one, folds, key, whole)

        each = _each(leave_out, sample, self._coordinates(sample))
        parts = (
            jnp.moveaxis(x[..., 0], 0, -1) for x in (each.held_out, each.training_means, each.whole)
        )
        return LeftOut(*parts, report=_joined(each.report))

    @property
    def traits(self) -> Traits:
        return self.method.traits

    def _coordinates(self, sample: Sample) -> Int[Array, "k m"]:
        if self.subsets is None:
            few = thin(sample, 4096)
            z = standardise(few.shifted, few.weights).position(few.shifted)
            return nearest_coordinates(z.T, few.values.T, few.weights)[:, None]
        if len(self.subsets) != sample.integrands:
            raise ValueError(
                f"`subset` has {len(self.subsets)} lists of coordinates, but `f` has "
                f"{sample.integrands} entries. Give one list for each, or one flat list for all."
            )
        return jnp.asarray(padded(self.subsets, -1))


class _Separate(eqx.Module):
    controls: Callable[[Sample], Array]
    coordinates: Int[Array, "k m"]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        return _each(
            lambda one, control: control(one)[:, 0], sample, self.coordinates, self.controls
        ).T


def _each(
    function: Callable[[Sample, PyTree], PyTree],
    sample: Sample,
    coordinates: Int[Array, "k m"],
    own: PyTree = None,
) -> PyTree:
    """Call `function` on each integrand with only its `coordinates`. A -1 is padding, read as 0."""

    def one(arguments: tuple[Array, Array, PyTree]) -> PyTree:
        k, wanted, mine = arguments
        narrow = {
            name: jnp.where(wanted >= 0, getattr(sample, name)[..., wanted], 0)
            for name in ("shifted", "scores", "origin")
        }
        return function(select_integrands(sample, k[None])._replace(**narrow), mine)

    return jax.lax.map(one, (jnp.arange(len(coordinates)), coordinates, own))


def _joined(reports: Report) -> Report:
    details, members = jax.tree.map(lambda x: x[:, 0], (reports.details, reports.members))
    return Report(details, members, reports.alarms)
