"""Models of real data, in NumPyro. `truths.py` writes each again, to integrate it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from sklearn.datasets import load_diabetes

from examples import hospitals

from .models import table

SEEDS, RATS, RADON, SONAR = (table(f"{name}.csv") for name in ("seeds", "rats", "radon", "sonar"))
DIABETES = np.column_stack(load_diabetes(return_X_y=True))
# Every fifth month, so that the seasons come round in turn.
DRIVERS = table("drivers.csv")[::5]
JITTER = 1e-3
# The sites with an entry for each group or point. Papers seldom report those.
LOCAL = "risk", "plate", "line", "county", "rat", "day", "curve"


def standard(columns):
    return (columns - columns.mean(0)) / columns.std(0)


def seeds():
    """Binomial regression with an effect for each plate, non-centred."""
    germinated, count, a, b = SEEDS.T
    beta, scale = sample("beta", dist.Normal(0, 3).expand([4])), sample("scale", dist.HalfNormal())
    plate = deterministic("plate", scale * sample("z", dist.Normal().expand([len(count)])))
    logits = beta[0] + beta[1] * a + beta[2] * b + beta[3] * a * b + plate
    sample("y", dist.Binomial(count, logits=logits), obs=germinated)


def rats():
    """A straight growth curve for each rat, centred."""
    rat, (day, weight) = RATS[:, 0].astype(int) - 1, standard(RATS[:, 1:]).T
    mean = sample("mean", dist.Normal(0, 5).expand([2]))
    scale = sample("scale", dist.HalfNormal().expand([3]))
    line = sample("line", dist.Normal(mean, scale[:2]).expand([30, 2]))
    sample("y", dist.Normal(line[rat, 0] + line[rat, 1] * day, scale[2]), obs=weight)


def correlated():
    """The same, where each rat's intercept and slope are correlated."""
    rat, (day, weight) = RATS[:, 0].astype(int) - 1, standard(RATS[:, 1:]).T
    mean = sample("mean", dist.Normal(0, 5).expand([2]))
    scale, rho = sample("scale", dist.HalfNormal().expand([3])), sample("rho", dist.Uniform(-1, 1))
    root = scale[:2, None] * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
    line = sample("line", dist.MultivariateNormal(mean, scale_tril=root).expand([30]))
    sample("y", dist.Normal(line[rat, 0] + line[rat, 1] * day, scale[2]), obs=weight)


def crossed():
    """The same weights, with an effect for each rat and one for each day."""
    rat, day = (np.unique(RATS[:, j], return_inverse=True)[1] for j in (0, 1))
    scale, mean = sample("scale", dist.HalfNormal().expand([3])), sample("mean", dist.Normal(0, 5))
    rats = sample("rat", dist.Normal(0, scale[0]).expand([30]))
    days = sample("day", dist.Normal(mean, scale[1]).expand([5]))
    sample("y", dist.Normal(rats[rat] + days[day], scale[2]), obs=standard(RATS[:, 2]))


def drivers():
    """A latent Gaussian process with a Matern kernel of order 3/2, non-centred."""
    time, deaths = standard(DRIVERS).T
    scale = sample("scale", dist.HalfNormal().expand([2]))
    apart = abs(time[:, None] - time) * 3**0.5 / sample("length", dist.LogNormal(0, 0.5))
    root = jnp.linalg.cholesky((1 + apart) * jnp.exp(-apart) + JITTER * np.eye(len(time)))
    z = sample("z", dist.Normal().expand([len(time)]))
    sample("y", dist.Normal(deterministic("curve", scale[0] * root @ z), scale[1]), obs=deaths)


def radon():
    """Linear regression with an intercept for each county, non-centred."""
    beta = sample("beta", dist.Normal(0, 5).expand([2]))
    scale = sample("scale", dist.HalfNormal().expand([2]))
    level = deterministic("county", beta[0] + scale[0] * sample("z", dist.Normal().expand([85])))
    mean = level[RADON[:, 0].astype(int) - 1] + beta[1] * RADON[:, 1]
    sample("y", dist.Normal(mean, scale[1]), obs=RADON[:, 2])


def sonar():
    """Logistic regression."""
    features = np.c_[np.ones(len(SONAR)), standard(SONAR[:, :-1])]
    beta = sample("beta", dist.Normal().expand([61]))
    sample("y", dist.Bernoulli(logits=features @ beta), obs=SONAR[:, -1])


def diabetes():
    """Regression under a horseshoe prior, in which every coefficient has a scale of its own."""
    data = standard(DIABETES)
    scale = sample("global", dist.HalfNormal(0.3)) * sample("local", dist.HalfCauchy().expand([10]))
    beta = deterministic("beta", scale * sample("z", dist.Normal().expand([10])))
    noise = sample("noise", dist.HalfNormal())
    sample("y", dist.Normal(data[:, :-1] @ beta, noise), obs=data[:, -1])


def radon_in_pymc():
    import pymc as pm

    with pm.Model() as model:
        beta, scale = pm.Normal("beta", 0, 5, shape=2), pm.HalfNormal("scale", 1, shape=2)
        level = pm.Deterministic("county", beta[0] + scale[0] * pm.Normal("z", shape=85))
        mean = level[RADON[:, 0].astype(int) - 1] + beta[1] * RADON[:, 1]
        pm.Normal("y", mean, scale[1], observed=RADON[:, 2])
    return model


MODELS = {"hospitals": hospitals.model} | {
    model.__name__: model
    for model in (seeds, rats, correlated, crossed, radon, drivers, sonar, diabetes)
}
