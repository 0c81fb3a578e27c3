"""A run and a method, ready for any estimand.

An eager call with its draws on the host caches the work that is the same for every question. Any
other call runs every stage again.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cvjax._api.further import further_compiled, further_on_host
from cvjax._api.methods import prepared_method, traced_method
from cvjax._api.stages import CheckedDraws, Plan, Question, checked_draws, prepare, solve
from cvjax._bases.given import bind
from cvjax._blocks.compiled import BlockStructure
from cvjax._blocks.marginal import NARROW
from cvjax._data.sample import Sample
from cvjax._estimands.base import AbstractEstimand
from cvjax._inputs.gather import gather, tested_coordinates, with_extras
from cvjax._inputs.oracles import has_function
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._inputs.unseen import with_unseen_steps
from cvjax._methods.auto import Auto, is_default
from cvjax._methods.base import AbstractMethod
from cvjax._methods.conditional import Conditional
from cvjax._methods.plain import Plain
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit
from cvjax._results.diagnosis import Diagnosis, describe
from cvjax._results.fallback import Response
from cvjax._results.reply import Reply, delivered, in_user_units
from cvjax._runtime import route
from cvjax._runtime.alarms import raise_or_warn
from cvjax._runtime.arrays import fetched, is_traced, on_host
from cvjax._runtime.limits import require_instance
from cvjax._runtime.memo import Memo
from cvjax._runtime.progress import only_if_eager


class Estimator:
    """Holds the scores and the probe's findings, and runs the stages of each question.

    Given an `earlier` estimator of the same source, it reuses the scores and checks that the new
    method leaves the same.
    """

    def __init__(
        self,
        source: Source,
        method: Any = None,
        split: Any = None,
        key: PRNGKeyArray | None = None,
        response: Response = Response.PLAIN,
        earlier: "Estimator | None" = None,
    ) -> None:
        self._given = method, split, key, response
        chosen = Auto() if method is None else method
        draws, known = source.draws, source.model.flaws
        require_instance("method", chosen, AbstractMethod, "Polynomial(2)")
        if split is None:
            split = CrossFit() if chosen.traits.cross_fits else Combined()
        require_instance("split", split, AbstractSplit, "CrossFit(10)")
        # A flaw in every coordinate leaves no valid control. The scores may not even be finite.
        hopeless = known and known.found and not known.unaffected and response is Response.PLAIN
        chosen = Plain() if hopeless else chosen
        chosen._check_shapes(draws.layout.shapes)
        scored = chosen.scored_coordinates(draws.layout.size)
        _require_periodic(chosen, scored, source)
        chosen.check_size(draws.count, draws.layout.size)
        bound, self.extras = bind(chosen)

        self._reads = scored, tested_coordinates(scored, self.extras, draws.layout.size)
        reused = earlier and earlier._reads == self._reads and (earlier.inputs, earlier._density)
        inputs, self._density = reused or gather(source, *self._reads)
        inputs = with_extras(inputs, source, self.extras)
        self.inputs = dataclasses.replace(inputs, flaws=known) if hopeless else inputs
        avoidable = inputs.flaws and inputs.flaws.unaffected
        if is_default(method) and response is Response.PLAIN and avoidable:
            response = Response.AVOID
        self.source, self.plan = source, Plan(bound, split, _key(key), response)
        self._kept: dict[Any, CheckedDraws] = {}
        if earlier and reused and earlier._moving == self._moving:
            # The checked draws include a method's own arrays, so they are shared only if there are
            # none.
            self._kept = self._kept if self.extras or earlier.extras or hopeless else earlier._kept

    def using(self, method: Any = None, keeps_value: bool = False) -> "Estimator":
        """An estimator of the same draws that uses `method`, or the present method if None.

        With `keeps_value`, a failed check widens the error bar of a method that the user chose, and
        does not replace its value by the plain one.
        """
        own, split, key, response = self._given
        chosen = own if method is None else method
        if widens := keeps_value and not is_default(chosen) and response is Response.PLAIN:
            response = Response.WIDEN
        if method is not None or (widens and isinstance(self.plan.method, Plain)):
            return Estimator(self.source, chosen, split, key, response, self)
        twin = copy.copy(self)
        twin.plan = self.plan._replace(response=response) if widens else self.plan
        return twin

    @property
    def description(self) -> str:
        draws, (method, split, *_) = self.source.draws, self.plan
        count = sum(draws.lengths) if draws.lengths else draws.count
        return f"{method.traits.name}, {type(split).__name__}, {count:,} draws"

    def check(self) -> None:
        """Raise now for a bad entry, if the call is eager."""
        self._checked(self.inputs.dtype())

    def diagnose(self) -> Diagnosis:
        """Run the checks. Unlike a question, this also tests the scores of flawed coordinates."""
        inputs, layout = self.inputs, self.inputs.draws.layout
        kept = None if self._moving else self._checked(inputs.dtype())
        read = eqx.Partial(checked_draws, kept)
        diagnosis, alarms = route.run(describe, read, inputs, layout)
        raise_or_warn(alarms)
        return delivered(dataclasses.replace(diagnosis, _labels=layout.labels))

    def blocks(self) -> BlockStructure:
        kept = self._checked(self.inputs.dtype())
        if kept is None:
            raise TypeError("`find_blocks` cannot take traced draws, so call it outside `jax.jit`.")
        with on_host():
            hierarchy = kept.hierarchy(self.source, self._density)
            assert hierarchy is not None
            return hierarchy.structure()

    def ask(self, estimand: AbstractEstimand, quantities: Quantities) -> Reply:
        plan, draws = self.plan, self.source.draws
        quantities = with_unseen_steps(quantities, draws)
        values = quantities.values
        kept = self._checked(self.inputs.dtype(values), (estimand, values), plan)
        steps = {
            "method_for": self._preparing(kept, quantities),
            "further_for": self._reaching(kept, quantities),
        }
        result, alarms = self.run(solve, estimand, quantities, plan, estimand, **steps)
        result = dataclasses.replace(fetched(result), method=self.description)
        result = in_user_units(result, *estimand.units(quantities))
        return Reply(result, alarms, estimand.names, draws.layout)

    def run(
        self,
        driver: Callable[..., Any],
        estimand: AbstractEstimand,
        quantities: Quantities,
        *arguments: Any,
        method_for: Callable[..., AbstractMethod] | None = None,
        further_for: Callable[..., Sample | None] | None = None,
    ) -> Any:
        """Prepare the estimand's integrands, and return `driver(prepared, *arguments)`."""
        inputs, traits, values = self.inputs, self.plan.method.traits, quantities.values
        wanted = (
            self._is_sound and quantities.function and (traits.derivatives or traits.thresholds)
        )
        function = quantities.at if wanted else None
        rest = quantities.kinds, quantities.name, function, traits.thresholds
        question = Question(estimand, values, *rest)
        kept = self._checked(inputs.dtype(values), (estimand, values), arguments)
        arguments = only_if_eager(arguments, not is_traced((inputs, question, arguments)))
        density = self._density if function and traits.derivatives else None
        program = density and density.constant_program
        read = eqx.Partial(prepare, kept, self._moving, program, method_for, further_for)
        return route.run(driver, read, (inputs, question), *arguments)

    def _preparing(
        self, kept: CheckedDraws | None, quantities: Quantities
    ) -> Callable[..., AbstractMethod] | None:
        """A function that prepares the method for one question's integrands, or None.

        Only `Auto` and `Conditional` need one, since they keep their fits or call the model.
        """
        method, split, *_ = self.plan
        if type(method) not in (Auto, Conditional) or type(split) not in (CrossFit, Combined):
            return None
        if kept is None:
            known = isinstance(method, Conditional) and method.blocks is not None
            if not (known and self._density and quantities.function and self._is_sound):
                return None
            functions = self._density.constant_program(), quantities.at
            return functools.partial(traced_method, method, *functions, self.source.draws.layout)
        assert kept.memo is not None
        # Conditional controls would move coordinates that must be held still. They also call the
        # model, which does not take angles in the sample's chart.
        unusable = self._moving or self.inputs.periods
        hierarchy = None if unusable else kept.hierarchy(self.source, self._density)
        return functools.partial(
            prepared_method, method, kept.memo, hierarchy, self.source, quantities
        )

    def _reaching(
        self, kept: CheckedDraws | None, quantities: Quantities
    ) -> Callable[..., Sample | None] | None:
        """The step that finds the default's further points, if it can use any.

        Past `NARROW` dimensions the fits are less flexible, and the points change little.
        """
        (method, split, *_), source, layout = self.plan, self.source, self.source.draws.layout
        if type(method) is not Auto or type(split) not in (CrossFit, Combined):
            return None
        if layout.size > NARROW or self._moving or self.inputs.periods:
            return None
        count = getattr(split, "folds", None) or method.traits.folds
        if kept is not None and has_function(source, quantities):
            rest = self._density, quantities, kept.memo, count
            return functools.partial(further_on_host, source, *rest)  # pyright: ignore
        if kept is None and self._density and quantities.function and self._is_sound:
            program = self._density.constant_program()
            return functools.partial(further_compiled, program, quantities.at, layout, count)
        return None

    @property
    def _is_sound(self) -> bool:
        """Whether the derivatives of a function at the draws can be trusted.

        They cannot if the log-density ignores a coordinate (which may be derived from others), if
        the draws are too far from zero for their type, if some coordinates are held still, or if
        there are angles, which the sample holds in a chart.
        """
        inputs = self.inputs
        return not (inputs.ignored or inputs.origin is not None or self._moving or inputs.periods)

    @property
    def _moving(self) -> tuple[int, ...]:
        """The only coordinates that controls may move, if there is a flaw in the others."""
        flaws = self.inputs.flaws
        return flaws.unaffected if flaws and self.plan.response is Response.AVOID else ()

    def _checked(self, dtype: Any, question: PyTree = (), plan: PyTree = ()) -> CheckedDraws | None:
        """The cached checked draws for an eager call on a CPU, or None for a compiled call.

        `plan` counts only if it is traced: a random key on a GPU does not force compilation.
        """
        if is_traced(plan) or not route.is_eager_on_cpu((self.inputs, question)):
            return None
        if dtype not in self._kept:
            inputs = route.placed(self.inputs)
            with np.errstate(all="ignore"):
                self._kept[dtype] = CheckedDraws(inputs, dtype, self._moving, Memo())
        return self._kept[dtype]


def _require_periodic(method: AbstractMethod, scored: tuple[int, ...], source: Source) -> None:
    periods = source.model.periods
    if periods and not method.traits.periodic and (angles := [j for j in scored if periods[j]]):
        raise ValueError(
            f"`method` is {method.traits.name}, which takes no `period`, but "
            f"{source.draws.layout.names('x')[angles[0]]} is an angle. Use the default method, "
            "`Neural` or `Lattice`."
        )


def _key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is not None:
        return key
    # This is `jax.random.key(0)`, which would compile a program.
    return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl="threefry2x32")
