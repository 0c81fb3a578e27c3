"""Control variates in JAX: precise expectations with honest error bars."""

import ast
import functools
import importlib
import inspect
import sys
from typing import TYPE_CHECKING, Any

from cvjax._runtime.alarms import ConvergenceWarning as ConvergenceWarning
from cvjax._runtime.alarms import CVJaxWarning as CVJaxWarning
from cvjax._runtime.alarms import FallbackWarning as FallbackWarning
from cvjax._runtime.alarms import PrecisionWarning as PrecisionWarning
from cvjax._runtime.alarms import SampleWarning as SampleWarning
from cvjax._runtime.alarms import SteinWarning as SteinWarning
from cvjax._runtime.alarms import TailWarning as TailWarning

# These load on first use, so that `import cvjax` takes little longer than importing JAX.
if TYPE_CHECKING:
    from cvjax import controls as controls
    from cvjax import evidence as evidence
    from cvjax import interop as interop
    from cvjax import kernels as kernels
    from cvjax import plot as plot
    from cvjax._api.blocks import find_blocks as find_blocks
    from cvjax._api.diagnose import diagnose as diagnose
    from cvjax._api.discrepancy import stein_discrepancy as stein_discrepancy
    from cvjax._api.estimate import estimate as estimate
    from cvjax._api.estimate import estimate_log as estimate_log
    from cvjax._api.fitting import Training as Training
    from cvjax._api.fitting import fit as fit
    from cvjax._api.fitting import training as training
    from cvjax._api.posterior import Posterior as Posterior
    from cvjax._api.quantile import probability as probability
    from cvjax._api.quantile import quantile as quantile
    from cvjax._api.sampling import Sampled as Sampled
    from cvjax._api.sampling import sample_until as sample_until
    from cvjax._api.sensitivity import sensitivity as sensitivity
    from cvjax._api.summary import summary as summary
    from cvjax._bases.regression import Regression as Regression
    from cvjax._bases.stein import stein_operator as stein_operator
    from cvjax._blocks.compiled import BlockStructure as BlockStructure
    from cvjax._data.folds import Folds as Folds
    from cvjax._data.report import Report as Report
    from cvjax._data.sample import Sample as Sample
    from cvjax._error_bars.batches import Mean as Mean
    from cvjax._fits.base import AbstractFit as AbstractFit
    from cvjax._fits.base import FitTraits as FitTraits
    from cvjax._fits.base import Solution as Solution
    from cvjax._fits.correlated import AsymptoticVariance as AsymptoticVariance
    from cvjax._fits.correlated import DellaportasKontoyiannis as DellaportasKontoyiannis
    from cvjax._fits.descent import Descent as Descent
    from cvjax._fits.elastic_net import ElasticNet as ElasticNet
    from cvjax._fits.elastic_net import Lasso as Lasso
    from cvjax._fits.least_squares import LeastSquares as LeastSquares
    from cvjax._fits.refit import LassoThenLeastSquares as LassoThenLeastSquares
    from cvjax._fits.ridge import Ridge as Ridge
    from cvjax._methods.auto import Auto as Auto
    from cvjax._methods.base import AbstractMethod as AbstractMethod
    from cvjax._methods.base import LeftOut as LeftOut
    from cvjax._methods.base import Trained as Trained
    from cvjax._methods.base import Traits as Traits
    from cvjax._methods.conditional import Conditional as Conditional
    from cvjax._methods.controls import Controls as Controls
    from cvjax._methods.kernel import Kernel as Kernel
    from cvjax._methods.lattice.method import Lattice as Lattice
    from cvjax._methods.neural.method import Neural as Neural
    from cvjax._methods.polynomial import Polynomial as Polynomial
    from cvjax._methods.select import Select as Select
    from cvjax._methods.splits import AbstractSplit as AbstractSplit
    from cvjax._methods.splits import Combined as Combined
    from cvjax._methods.splits import CrossFit as CrossFit
    from cvjax._methods.splits import Holdout as Holdout
    from cvjax._methods.stack import Stack as Stack
    from cvjax._methods.training import TrainingState as TrainingState
    from cvjax._results.control_variate import ControlVariate as ControlVariate
    from cvjax._results.control_variate import load as load
    from cvjax._results.diagnosis import Diagnosis as Diagnosis
    from cvjax._results.estimate import Estimate as Estimate
    from cvjax._stream.state import StreamState as StreamState
    from cvjax._stream.stream import Stream as Stream
    from cvjax._stream.stream import stream as stream

__version__ = "0.2.0"

if not TYPE_CHECKING:

    @functools.cache
    def _homes() -> dict[str, str]:
        """Map each public name to its module, by parsing the imports above, the only list."""
        nodes = ast.walk(ast.parse(inspect.getsource(sys.modules[__name__])))
        imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
        return {name.asname: x.module for x in imports for name in x.names if name.asname}

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return sorted(_homes())
        if name.startswith("_") or name not in _homes():
            raise AttributeError(f"module 'cvjax' has no attribute {name!r}")
        if _homes()[name] == "cvjax":
            return importlib.import_module(f"cvjax.{name}")
        return getattr(importlib.import_module(_homes()[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_homes()})
