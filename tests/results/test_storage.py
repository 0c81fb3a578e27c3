import collections
import json
import os
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvjax
from cvjax import Lattice, Neural, Polynomial
from cvjax._inputs.layout import Layout
from tests.helpers import normal, unchecked
from tests.methods.test_lattice import SHAPE, skewed

DATA = Path(__file__).parents[1] / "data"
Pair = collections.namedtuple("Pair", ["scale", "level"])


class Parameters(eqx.Module):
    z: jax.Array
    a: jax.Array


class Hidden(eqx.Module):
    _z: jax.Array
    a: jax.Array


def mlp(activation=jnp.tanh, width=4, seed=0, dtype=None):
    return eqx.nn.MLP(3, 6, width, 1, activation, dtype=dtype, key=jax.random.key(seed))


def wave(draw, context):
    return jnp.sin(context * draw[0])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A control variate, and the bytes of its file."""
    (f, x, s), path = normal(), tmp_path_factory.mktemp("storage") / "cv"
    cv = cvjax.fit(f, x, score=s, method=Polynomial(2))
    cv.save(path)
    return cv, path.read_bytes()


def reloaded(cv, folder, **code):
    cv.save(folder / "cv")
    assert os.listdir(folder) == ["cv"]
    return cvjax.load(folder / "cv", **code)


GUARDS = {
    "neural": ({}, 3, [-0.1946219141, 0.001380146]),
    "trial": ({"trial": mlp}, 3, [-0.3137313983, -0.1442623704]),
    "guided": ({"integrand": lambda: wave}, 3, [0.3038035058, 0.6301531416]),
    "lattice": ({}, SHAPE, [0.0810555492, 0.080609501]),
    "rotors": ({}, (3, 2), 0.2113280461),
    "polynomial": ({}, 3, [-0.2790664337, -0.0082048884]),
}


@pytest.mark.parametrize("name", GUARDS)
def test_files_of_the_first_version_load(name):
    # These files stand for what users have stored, so never write them again.
    code, shape, expected = GUARDS[name]
    cv = cvjax.load(DATA / "version1" / f"{name}.npz", **{key: x() for key, x in code.items()})
    x = np.cos(np.arange(np.prod(shape))).reshape(shape)
    np.testing.assert_allclose(cv(x, -x), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "pack",
    [
        lambda x: {"b": x[..., 0], "a": [x[..., 1], None, (x[..., 2:],)]},
        lambda x: collections.OrderedDict([(2, x[..., 0]), (1, x[..., 1:])]),
        lambda x: Pair(x[..., 0], x[..., 1:]),
        lambda x: Parameters(x[..., :2], x[..., 2]),
        lambda x: Hidden(x[..., :2], x[..., 2]),
    ],
)
def test_the_structures_of_draws_and_outputs_survive(pack, tmp_path):
    _, x, s = normal()
    x[:, 0] += 1e6
    cv = cvjax.fit(pack(np.sin(s)), pack(x), score=pack(s), method=Polynomial(2))
    loaded = reloaded(cv, tmp_path)
    ours, theirs = (c(pack(x[0]), pack(s[0])) for c in (cv, loaded))
    assert Layout.of(ours, 0).paths == Layout.of(theirs, 0).paths
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(x)) for x in (ours, theirs)))
    with pytest.raises(ValueError, match="shaped like one draw"):
        loaded({"other": x[0]}, {"other": s[0]})


def test_columns_and_far_origins_survive_in_float32(float32, tmp_path):
    f, x, s = normal()
    draws = pandas.DataFrame(x + 1e6, columns=["a", '"b"\n', "ü"])
    cv = cvjax.fit(f, draws, score=s, method=Polynomial(2))
    loaded = reloaded(cv, tmp_path)
    assert eqx.tree_equal(loaded, cv) and loaded._draw.labels == tuple(draws.columns)
    np.testing.assert_array_equal(loaded(x[0] + 1e6, s[0]), cv(x[0] + 1e6, s[0]))


def test_a_file_in_float64_loads_in_float32_unless_it_needs_the_digits(tmp_path):
    f, x, s = normal()
    near, far = (cvjax.fit(f, x + shift, score=s, method=Polynomial(2)) for shift in (0, 1e7))
    near.save(tmp_path / "near"), far.save(tmp_path / "far")
    expected = np.asarray(near(x[0], s[0]))
    with jax.enable_x64(False):
        np.testing.assert_allclose(cvjax.load(tmp_path / "near")(x[0], s[0]), expected, 1e-4)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            cvjax.load(tmp_path / "far")


def test_a_users_network_must_be_passed_and_be_the_same(tmp_path):
    f, x, s = normal()
    cv = cvjax.fit(f, x, score=s, method=Neural(mlp(), steps=50, order=1))
    assert eqx.tree_equal(reloaded(cv, tmp_path, trial=mlp(seed=1)), cv)
    assert eqx.tree_equal(reloaded(cv, tmp_path, trial=eqx.filter_eval_shape(mlp)), cv)
    for code, message in [
        ({}, "saved with your own `trial`"),
        ({"trial": mlp(width=5)}, r"\(4, 3\).*yours has.*\(5, 3\)"),
        ({"trial": mlp(jax.nn.silu)}, "same activation"),
        ({"trial": mlp(lambda x: jnp.tanh(x) + jax.nn.relu(abs(x) - 6))}, "same activation"),
        ({"trial": mlp(), "integrand": wave}, "not saved with your own `integrand`"),
    ]:
        with pytest.raises(ValueError, match=message):
            cvjax.load(tmp_path / "cv", **code)


@unchecked
@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "half", "guided", "lattice", "angles"])
def test_each_kind_comes_back_whole_and_trains_further(name, tmp_path, float32):
    (f, x, s), code, period = normal(), {}, None
    if name == "half":
        code = {"trial": mlp(dtype=jnp.bfloat16)}
    elif name == "guided":
        code = {"integrand": wave}
    elif name == "angles":
        x[:, 1] = np.random.default_rng(0).vonmises(1, 2, len(x))
        s[:, 1], period = -2 * np.sin(x[:, 1] - 1), [None, 2 * np.pi, None]
    method = Neural(steps=20, width=4, context=[1.0, 2] if name == "guided" else None, **code)
    if name == "lattice":
        (f, x, s, _), method = skewed(), Lattice(SHAPE, steps=1, degree=2)
    cv = cvjax.fit(f, x, score=s, method=method, period=period)
    loaded = reloaded(cv, tmp_path, **code)
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(x)) for x in (loaded, cv)))
    np.testing.assert_array_equal(loaded(x[0], s[0]), cv(x[0], s[0]))
    if name == "angles":
        again = Neural(start=loaded, steps=0)
        applied = cvjax.fit(f[:99], x[:99], score=s[:99], method=again, period=period)
        np.testing.assert_allclose(applied(x[0], s[0]), cv(x[0], s[0]), rtol=1e-5)
        with pytest.raises(ValueError, match="another `period`"):
            cvjax.fit(f, x, score=s, method=again)


@given(st.data())
def test_a_damaged_file_is_refused_or_gives_the_same_control(saved, tmp_path_factory, data):
    (cv, whole), path = saved, tmp_path_factory.getbasetemp() / "damaged"
    place, mask = data.draw(st.integers(0, len(whole) - 1)), data.draw(st.integers(0, 255))
    flipped = whole[:place] + bytes([whole[place] ^ mask]) + whole[place + 1 :]
    path.write_bytes(flipped if mask else whole[:place])
    try:
        assert eqx.tree_equal(cvjax.load(path), cv)
    except ValueError as error:
        assert "is damaged" in str(error)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_foreign_file_is_refused_and_no_pickle_runs(tmp_path):
    path, trap = tmp_path / "file.npz", Trap(tmp_path / "ran")

    def settings(**entries):
        np.savez(path, settings=json.dumps({"format": "cvjax", "version": 1} | entries))

    for write, message in [
        (lambda: path.write_bytes(b""), "is damaged, or is not"),
        (lambda: path.write_bytes(pickle.dumps(trap)), "is damaged, or is not"),
        (lambda: np.savez(path, settings=np.array(trap)), "is damaged, or is not"),
        (lambda: np.savez(path, x=np.ones(3)), "is damaged, or is not"),
        (lambda: path.write_bytes((DATA / "neural.eqx").read_bytes()), "tree_deserialise_leaves"),
        (lambda: settings(root={"kind": "os.system", "fields": {}}), "is damaged, or is not"),
        (lambda: settings(root=[1, 2]), "is damaged, or is not"),
        (lambda: settings(format="other"), "is damaged, or is not"),
        (lambda: settings(version=2), "has version 2.*Upgrade"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            cvjax.load(path)
    assert not trap.path.exists()
    with pytest.raises(FileNotFoundError):
        cvjax.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, tmp_path, monkeypatch):
    (cv, _), path = saved, tmp_path / "cv"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*cv'"):
        cv.save(path)
    f, x, s = normal()
    with pytest.raises(TypeError, match="`Neural`, `Lattice`"):
        cvjax.fit(f, x, score=s).save(path)
    with pytest.raises(ValueError, match="is NaN"):
        eqx.tree_at(lambda c: c._scale, cv, cv._scale * np.nan).save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["cv"]


def test_a_save_keeps_the_permissions_and_follows_a_link(saved, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    saved[0].save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert eqx.tree_equal(cvjax.load(target), saved[0])
