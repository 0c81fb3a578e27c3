"""The experiments of Wan et al. (2019), and some of our own.

Each cell is the share of the variance left on new draws, as a median over five seeds.

usage: python -m benchmarks.neural [mixture|recipe|rotated|goodwin|ridge|digits|ablation|steps ...]
"""

import functools
import sys
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from sklearn.datasets import load_digits

import cvjax
from cvjax._data.folds import Folds
from cvjax._methods.base import refit_each

from .models import nuts_runs
from .workloads import first_and_warm, mixture, rotated_mixture, sample_of, seconds

Neural = functools.partial(cvjax.Neural, progress=False)
SEEDS, SIZES = range(5), ((500, 10), (5000, 10), (5000, 30))
HEADER = (
    "| problem | linear | quadratic | kernel | default | neural | warm seconds for the last two |"
)


def left(method, training, *tests):
    f, x, s = training
    cv = jax.vmap(cvjax.fit(f, x, score=s, method=method))
    return [float(np.var(f - cv(x, s)) / np.var(f)) for f, x, s in tests]


def compare(label, problem):
    """`problem(seed)` gives the draws to train on, and new ones."""
    problems = [problem(seed) for seed in SEEDS]
    n, d = problems[0][0][1].shape
    quadratic = cvjax.LeastSquares() if d * (d + 3) < n else cvjax.Ridge()
    papers = cvjax.Polynomial(1), cvjax.Polynomial(2, quadratic), cvjax.Kernel(stein_order=1)
    methods = *papers, cvjax.Auto(), Neural()
    cells = [f"{np.median([left(method, *each) for each in problems]):.2g}" for method in methods]
    f, x, s = problems[0][0]
    times = [seconds(lambda m=m: cvjax.fit(f, x, score=s, method=m)) for m in methods[-2:]]
    print(f"| {label} | {' | '.join(cells)} | {times[0]:.1f}, {times[1]:.1f} |", flush=True)


def figure_1():
    print(HEADER)
    for n, d in SIZES:
        compare(f"{n:,}, {d}", lambda seed, n=n, d=d: (mixture(n, d, seed), mixture(5000, d, 99)))


def recipe():
    """The paper's loss and its two sigmoid layers of 40. It gives no penalty or learning rate.

    At its best the loss leaves (penalty / (1 + penalty))^2 of the variance. And small sigmoids are
    nearly linear, so slow training ends at the linear control.
    """

    def papers(penalty, rate, steps):
        def method(seed):
            network = eqx.nn.MLP(10, 10, 40, 2, jax.nn.sigmoid, key=jax.random.key(seed))
            optimizer = optax.adam(rate) if rate else None
            return Neural(network, penalty, optimizer, steps, order=0, early_stopping=False)

        return method

    methods = {
        "linear": lambda _: cvjax.Polynomial(1),
        "paper: penalty 1, Adam at 0.01, 3,000 steps": papers(1.0, 0.01, 3000),
        "paper: penalty 0.1, Adam at 0.001, 3,000 steps": papers(0.1, 0.001, 3000),
        "paper: penalty 0.1, Adam at 0.01, 3,000 steps": papers(0.1, 0.01, 3000),
        "paper: our penalty and optimiser, 10,000 steps": papers(0.003, None, 10_000),
        "Neural()": lambda _: Neural(),
    }
    print("| method | 500 draws: on those | on new ones | 5,000 draws: on those | on new ones |")
    for name, method in methods.items():
        cells = []
        for n in 500, 5000:
            sets = [(mixture(n, 10, seed), mixture(5000, 10, 99)) for seed in SEEDS]
            shares = [left(method(seed), own, own, new) for seed, (own, new) in enumerate(sets)]
            cells += [f"{x:.2g}" for x in np.median(shares, 0)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def rotated():
    print(HEADER)
    for n, d in SIZES:
        compare(
            f"{n:,}, {d}",
            lambda seed, n=n, d=d: [rotated_mixture(m, d, seed, m + seed) for m in (n, 5001)],
        )


def ridge():
    """A real posterior with a curved ridge: the oxygen demand of Bates and Watts (1988, A1.4).

    The demand is `a * (1 - exp(-b * days))`, and the data fix little but the product of a and b.
    The integrand is the chance that a measurement on day 20 exceeds 25 mg/l.
    """
    days, demand = np.array([1.0, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])

    def curve(x, days):
        return -jnp.exp(x[0]) * jnp.expm1(-jnp.exp(x[1]) * days)

    def logdensity(x):
        prior = x - jnp.array([3.0, -1, 1])
        return norm.logpdf(demand, curve(x, days), jnp.exp(x[2])).sum() - prior @ prior / 2

    x, s = nuts_runs(logdensity, jnp.array([3.0, -1, 1]), 10, 4000)
    f = np.array(jax.vmap(jax.vmap(lambda x: norm.sf(25, curve(x, 20), jnp.exp(x[2]))))(x))
    print(HEADER)
    compare("oxygen demand", lambda seed: [(f[i], x[i], s[i]) for i in (seed, seed + 5)])


def ablation():
    """The paper's set-up: no polynomial, no early stop, and a centre that starts at zero."""
    schemes = {"neither": (0, None), "penalty": (0.1, None), "centre": (0, 0.0), "both": (0.1, 0.0)}
    print(f"| mean of f | {' | '.join(schemes)} |")
    for mean in 0, 9:
        cells = []
        for penalty, centre in schemes.values():
            method = Neural(None, penalty, centre=centre, order=0, early_stopping=False)
            draws = [mixture(500, 10, seed) for seed in (*SEEDS, 99)]
            *sets, new = [(10 * f + mean, x, s) for f, x, s in draws]
            cells.append(f"{np.median([left(method, each, new) for each in sets]):.2g}")
        print(f"| {mean} | {' | '.join(cells)} |", flush=True)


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

    def problem(seed):
        arrays = sample(jax.random.key(seed), 1.0)
        return [a[:3000] for a in arrays], [a[3000:] for a in arrays]

    print(HEADER)
    compare("Goodwin, temperature 1", problem)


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

    def predict(theta, image):
        return jax.nn.sigmoid(logits(theta, image))

    x, s = nuts_runs(logdensity, jnp.full(55, 0.1), 6, 2000, thin=2)
    at_draws, eights = jax.vmap(predict, (0, None)), images[labels == 8]
    unseen = eights[100::3]
    f = at_draws(x[-1], unseen)

    def with_context(seed, context, **options):
        method = Neural(context=context, **options)
        cv = cvjax.fit(at_draws(x[seed], context), x[seed], score=s[seed], method=method)
        at = jax.jit(lambda c: jax.vmap(functools.partial(cv, context=c))(x[-1], s[-1]))
        return np.transpose([at(image) for image in unseen])

    def by_default(seed):
        return jax.vmap(cvjax.fit(at_draws(x[seed], unseen), x[seed], score=s[seed]))(x[-1], s[-1])

    ways = {"the default, fitted to each new image": by_default}
    for name, context in {"6 and 9": images[known][::3], "other 8s": eights[:100]}.items():
        way = functools.partial(with_context, context=context)
        ways[f"context alone, trained on {name}"] = way
        ways[f"with `integrand`, trained on {name}"] = functools.partial(
            way, integrand=predict, steps=1000
        )
    print("| control for new images of 8 | mean share left |")
    for name, way in ways.items():
        shares = [((f - way(seed)).var(0) / f.var(0)).mean() for seed in SEEDS]
        print(f"| {name} | {np.median(shares):.2f} |", flush=True)


def steps(count=1000):
    """Steps a second on minibatches of 256, beside a plain Optax loop over `jacfwd`."""
    print("| dimensions | Optax loop | cvjax | ratio | 4 folds batched, over in turn | compile s |")
    for d in 10, 50:
        f, x, s = map(jnp.asarray, mixture(5000, d))
        mlp, adam = eqx.nn.MLP(d, d, 32, 2, jax.nn.silu, key=jax.random.key(0)), optax.adam(0.01)

        @eqx.filter_jit
        def step(mlp, state, key, f=f, x=x, s=s, adam=adam):
            rows = jax.random.randint(key, (256,), 0, len(f))

            def loss(mlp):
                control = jax.vmap(lambda x, s: jnp.trace(jax.jacfwd(mlp)(x)) + mlp(x) @ s)
                return jnp.mean((f[rows] - control(x[rows], s[rows])) ** 2)

            updates, state = adam.update(eqx.filter_grad(loss)(mlp), state)
            return eqx.apply_updates(mlp, updates), state

        def loop(mlp=mlp, adam=adam, step=step):
            state = adam.init(eqx.filter(mlp, eqx.is_array))
            for key in jax.random.split(jax.random.key(0), count):
                mlp, state = step(mlp, state, key)
            return state

        method = Neural(mlp, optimizer=adam, steps=count, order=0, early_stopping=False)
        plain = first_and_warm(loop, 1)
        ours = first_and_warm(functools.partial(cvjax.fit, f, x, score=s, method=method), 3)
        sample = sample_of(f, x, s)
        folds = eqx.Partial(
            eqx.filter_jit(refit_each), method, sample, Folds(5000, 4), jax.random.key(0), False
        )
        in_turn, batched = (
            first_and_warm(functools.partial(folds, x), 1)[1] for x in (False, True)
        )
        rates = f"{count / plain[1]:.0f} | {count / ours[1]:.0f} | {plain[1] / ours[1]:.1f}"
        compiling = f"{plain[0] - plain[1]:.1f}, {ours[0] - ours[1]:.1f}"
        print(f"| {d} | {rates} | {in_turn / batched:.2f} | {compiling} |", flush=True)


EXPERIMENTS = {
    "mixture": figure_1,
    "recipe": recipe,
    "rotated": rotated,
    "goodwin": goodwin,
    "ridge": ridge,
    "digits": digits,
    "ablation": ablation,
    "steps": steps,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    for name in sys.argv[1:] or EXPERIMENTS:
        with jax.enable_x64(name == "goodwin"):
            EXPERIMENTS[name]()
