"""Deaths after infant heart surgery in 12 hospitals: a hierarchical model, sampled with NumPyro.

It prints the summary of one run, and draws the estimates of 20 runs. The data are those of the
"Surgical" example of BUGS.

usage: python examples/hospitals.py [PICTURE]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import cvjax

OPERATIONS = np.array([47, 148, 119, 810, 211, 196, 148, 215, 207, 97, 256, 360])
DEATHS = np.array([0, 18, 8, 46, 8, 13, 9, 31, 14, 8, 29, 24])


def model():
    level = numpyro.sample("level", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    logits = level + spread * numpyro.sample("z", dist.Normal().expand([12]))
    numpyro.deterministic("risk", jax.nn.sigmoid(logits))
    numpyro.sample("deaths", dist.Binomial(OPERATIONS, logits=logits), obs=DEATHS)


def summaries(count):
    """Those of independent runs of 4 chains, which are all sampled at once."""
    options = {"num_chains": 4 * count, "chain_method": "vectorized", "progress_bar": False}
    nuts = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    whole, names = cvjax.interop.from_numpyro(mcmc), ["level", "spread", "risk"]

    # For a single run, `cvjax.summary(mcmc)` finds these two functions by itself.
    def logdensity(draw):
        return whole["logdensity"](draw["unconstrained"])

    def sites(draw):
        found = numpyro.infer.util.constrain_fn(model, (), {}, draw["unconstrained"], True)
        return {name: found[name] for name in names}

    for start in range(0, 4 * count, 4):
        draws = {
            "unconstrained": {name: x[start : start + 4] for name, x in whole["draws"].items()}
        }
        yield cvjax.summary(draws, logdensity, chains=True, derived=sites, var_names=names)


def picture(tables):
    figure, axes = plt.subplots(2, figsize=(6.4, 2.9), layout="constrained")
    for ax, name in zip(axes, ("level", "spread")):
        for row, (column, colour) in enumerate({"mean": "C0", "plain_mean": "0.45"}.items()):
            values = [table.loc[name, column] for table in tables]
            ax.plot(values, [row] * len(values), "|", color=colour, markersize=14)
        ax.set_yticks([0, 1], ["with cvjax", "plain average"])
        ax.set(xlabel=f"posterior mean of {name}, in {len(tables)} runs", ylim=(-0.6, 1.6))
        ax.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    tables, runs = [], summaries(20)
    tables.append(next(runs))
    columns = ["mean", "sd", "mcse_mean", "plain_mcse_mean", "variance_reduction", "r_hat"]
    print(tables[0][columns].to_string(float_format="{:.5g}".format))
    path = sys.argv[1] if len(sys.argv) > 1 else "demo.png"
    print(f"\nSummarising 19 more runs for {path} ...")
    picture([*tables, *runs]).savefig(path, dpi=130)
