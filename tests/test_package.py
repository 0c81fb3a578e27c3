import inspect
import pickle

import jaxtyping
import numpy as np
import pytest

import cvjax
from cvjax._numerics.linalg import location_and_scale
from tests import ROOT, interface

MODULES = cvjax, cvjax.kernels, cvjax.evidence, cvjax.interop


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_public_classes_pickle_and_show_their_source(module):
    classes = [x for name in module.__all__ if inspect.isclass(x := getattr(module, name))]
    assert classes and all(f"class {x.__name__}" in inspect.getsource(x) for x in classes)
    assert pickle.loads(pickle.dumps(classes)) == classes


def test_the_documented_interface_is_as_recorded():
    message = "If the change is meant, run `python -m tests.interface`, and add to the changelog."
    assert interface.text() == interface.RECORD.read_text(), message


def test_every_public_name_is_documented_and_listed():
    assert cvjax.__all__ == sorted(interface.DOCUMENTED)
    assert set(cvjax.__all__) <= set(dir(cvjax)) and not hasattr(cvjax, "misspelt")


def test_the_citation_has_the_version():
    assert f"\nversion: {cvjax.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_shape_annotations_are_checked_in_the_tests():
    with pytest.raises(jaxtyping.TypeCheckError):
        cvjax.Mean(np.zeros(2), np.zeros(3), np.zeros(2))
    with pytest.raises(jaxtyping.TypeCheckError):
        location_and_scale(np.zeros((2, 3)), np.zeros(3))
