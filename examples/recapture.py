"""Survival of dippers: sample with BlackJAX's NUTS, then sharpen the means with cvjax.

The data are from Marzolin (1988), and the Cormack-Jolly-Seber model follows South et al. (2023).
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import cvjax

RELEASED = np.array([22, 60, 78, 80, 88, 98])
# Row i counts the birds released in year i by the year of their first recapture.
RECAPTURED = (
    np.diag([11, 24, 34, 45, 51, 52]) + np.diag([2, 1, 2, 1, 0], 1) + np.diag([0, 0, 0, 2], 2)
)


def probabilities(logits):
    theta = jax.nn.sigmoid(logits)
    return {"survival": theta[:5], "capture": theta[5:10], "last_year": theta[10]}


def loglikelihood(logits):
    # Only the product of the last survival and the last capture is identified.
    log_theta = jax.nn.log_sigmoid(logits)
    seen = jnp.append(log_theta[:5] + log_theta[5:10], log_theta[10])
    missed = jnp.append(0.0, jnp.cumsum(log_theta[:5] + jax.nn.log_sigmoid(-logits[5:10])))
    log_cell = jnp.triu(seen + missed - missed[:, None])
    never = 1 - jnp.triu(jnp.exp(log_cell)).sum(1)
    return (RECAPTURED * log_cell).sum() + (RELEASED - RECAPTURED.sum(1)) @ jnp.log(never)


def logprior(logits):
    return (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()


def logdensity(logits):
    return loglikelihood(logits) + logprior(logits)


@jax.jit
def sample(key):
    warmup_key, sample_key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity)
    (state, parameters), _ = warmup.run(warmup_key, jnp.zeros(11), 1000)
    nuts = blackjax.nuts(logdensity, **parameters)
    _, (states, _) = blackjax.util.run_inference_algorithm(sample_key, nuts, 1000, state)
    return states.position


if __name__ == "__main__":
    draws = sample(jax.random.key(0))
    print(cvjax.estimate(probabilities, draws, logdensity))
