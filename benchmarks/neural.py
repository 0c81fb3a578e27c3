"""The experiments of Wan et al. (2019). Each cell is the share of the variance left on new draws.

usage: python -m benchmarks.neural [divergence|mixture|ablation|goodwin|digits ...]
"""

import functools
import sys
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import cvjax
from cvjax._methods.neural import operators

from .models import nuts_runs
from .workloads import first_and_warm, mixture

Neural = functools.partial(cvjax.Neural, progress=False)


def left(method, training, *tests):
    f, x, s = training
    cv = jax.jit(jax.vmap(cvjax.fit(f, x, score=s, method=method)))
    return [float(np.var(f - cv(x, s)) / np.var(f)) for f, x, s in tests]


def compare(label, training, test):
    n, d = training[1].shape
    quadratic = cvjax.LeastSquares() if d * (d + 3) < n else cvjax.Ridge()
    kernel = cvjax.Kernel(cvjax.kernels.Gaussian(), 1, landmarks=None if n <= 2000 else 1000)
    methods = cvjax.Polynomial(1), cvjax.Polynomial(2, quadratic), kernel, Neural()
    cells = [f"{left(method, training, test)[0]:.2g}" for method in methods]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def figure_1():
    print("| draws, dimensions | linear | quadratic | kernel | neural |")
    for n, d in (500, 10), (2000, 10), (5000, 10), (5000, 2), (5000, 30):
        compare(f"{n:,}, {d}", mixture(n, d), mixture(5000, d, seed=1))


def ablation():
    """The paper's set-up: no polynomial, no early stop, and a centre that starts at zero."""
    schemes = {"neither": (0, None), "penalty": (0.1, None), "centre": (0, 0.0), "both": (0.1, 0.0)}
    print(f"| mean of f | {' | '.join(schemes)} |  (training, test)")
    for mean in 0, 3, 7, 9:
        sets = [(10 * f + mean, x, s) for f, x, s in (mixture(500, 10), mixture(500, 10, seed=1))]
        cells = [
            left(
                Neural(None, penalty, centre=centre, order=0, early_stopping=False), sets[0], *sets
            )
            for penalty, centre in schemes.values()
        ]
        print(f"| {mean} | {' | '.join(f'{a:.2g}, {b:.2g}' for a, b in cells)} |", flush=True)


def goodwin():
    """Three species, with Hill exponent 10 and negative feedback from the last to the first."""

    def solve(log_theta):
        a1, a2, alpha, *rates = jnp.exp(log_theta)

        def field(_, x, __):
            return jnp.append(a1 / (1 + a2 * x[-1] ** 10), jnp.array(rates) * x[:-1]) - alpha * x

        times, term = diffrax.SaveAt(ts=jnp.arange(41.0, 81)), diffrax.ODETerm(field)
        options = {"saveat": times, "adjoint": diffrax.ForwardMode(), "throw": False}
        solution = diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 80, 0.25, jnp.zeros(3), **options)
        return solution.ys[:, :2]

    truth = jnp.log(jnp.array([1, 3, 0.5, 2, 1]))
    data = solve(truth) + 0.1 * np.random.default_rng(0).normal(size=(40, 2))

    def loglikelihood(x):
        return jnp.nan_to_num(-((solve(x) - data) ** 2).sum() / 0.02, nan=-jnp.inf)

    @jax.jit
    def sample(key, temperature):
        """Many short random walks, which adapt their common proposal to the population."""

        def logdensity(x):
            return temperature * loglikelihood(x) + (2 * x - jnp.exp(x)).sum()

        def step(state, key):
            (x, logs), keys = state, jax.random.split(key)
            moves = jax.random.normal(keys[0], x.shape) @ jnp.linalg.cholesky(jnp.cov(x.T)).T
            proposed = jax.vmap(logdensity)(y := x + 0.5 * moves)
            accept = jnp.log(jax.random.uniform(keys[1], logs.shape)) < proposed - logs
            state = jnp.where(accept[:, None], y, x), jnp.where(accept, proposed, logs)
            return state, state[0]

        start = truth + 0.01 * jax.random.normal(key, (200, 5))
        state = start, jax.vmap(logdensity)(start)
        x = jax.lax.scan(step, state, jax.random.split(key, 600))[1][300::10]
        x = x.swapaxes(0, 1).reshape(-1, 5)
        return jax.vmap(loglikelihood)(x), x, jax.vmap(jax.jacfwd(logdensity))(x)

    print("| temperature | linear | quadratic | kernel | neural |")
    for temperature in 0.1, 1.0:
        arrays = sample(jax.random.key(0), temperature)
        compare(temperature, [a[:3000] for a in arrays], [a[3000:] for a in arrays])


def digits():
    """A Bayesian network tells 6 from 9. The integrands are its predictions for images of 8."""
    images, labels = load_digits(return_X_y=True)
    images = images.reshape(-1, 4, 2, 4, 2).mean((2, 4)).reshape(-1, 16) / 16
    known = (labels == 6) | (labels == 9)

    def logits(theta, images):
        hidden = jax.nn.softplus(images @ theta[:48].reshape(16, 3) + theta[48:51])
        return hidden @ theta[51:54] + theta[54]

    def logdensity(theta):
        signs = np.where(labels[known] == 6, 1, -1)
        return jax.nn.log_sigmoid(signs * logits(theta, images[known])).sum() - theta @ theta / 2

    (x, new_x), (s, new_s) = nuts_runs(logdensity, jnp.full(55, 0.1), 2, 2000, thin=2)
    predict = jax.vmap(lambda theta, images: jax.nn.sigmoid(logits(theta, images)), (0, None))
    seen, unseen = images[labels == 8][:100], images[labels == 8][100:]
    f = predict(new_x, unseen)

    def report(label, controls):
        before, after = f.var(0), (f - controls).var(0)
        print(f"| {label} | {(after / before).mean():.2f} | {after.sum() / before.sum():.2f} |")

    print("| control for new images of 8 | mean share left | share of the total left |")
    for name, context in {"6 and 9": images[known][::3], "other 8s": seen}.items():
        cv = cvjax.fit(predict(x, context), x, score=s, method=Neural(context=context))
        control = jax.vmap(
            lambda c, cv=cv: jax.vmap(functools.partial(cv, context=c))(new_x, new_s)
        )
        report(f"neural, trained on {name}", control(unseen).T)
    for name, method in {"linear": cvjax.Polynomial(1), "default": None}.items():
        cv = cvjax.fit(predict(x, unseen), x, score=s, method=method)
        report(f"{name}, fitted to each image", jax.vmap(cv)(new_x, new_s))


def divergence():
    def by_jacfwd(mlp, rows):
        return jax.vmap(lambda x, s: jnp.trace(jax.jacfwd(mlp)(x)) + mlp(x) @ s)(*rows[:2])

    print("| dimensions | jacfwd ms | closed form ms | ratio | compile s |")
    for d in 10, 50:
        mlp = eqx.nn.MLP(d, d, 64, 2, jax.nn.silu, key=jax.random.key(0))
        f, x, s = map(jnp.asarray, mixture(256, d))

        def step(operator, f=f, x=x, s=s, mlp=mlp):
            def loss(mlp, rows):
                return jnp.mean((f - operator(mlp, rows).ravel()) ** 2)

            gradient = eqx.filter_jit(eqx.filter_grad(loss))
            return first_and_warm(lambda: gradient(mlp, operators.Rows(x, s, None)), 50)

        slow, fast = step(by_jacfwd), step(operators.closed_form)
        cells = f"{1e3 * slow[1]:.2f} | {1e3 * fast[1]:.2f} | {slow[1] / fast[1]:.1f}"
        print(f"| {d} | {cells} | {slow[0]:.1f}, {fast[0]:.1f} |", flush=True)


EXPERIMENTS = {
    "divergence": divergence,
    "mixture": figure_1,
    "ablation": ablation,
    "goodwin": goodwin,
    "digits": digits,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    for name in sys.argv[1:] or EXPERIMENTS:
        with jax.enable_x64(name == "goodwin"):
            EXPERIMENTS[name]()
