"""The evidence of the recapture model, from BlackJAX's tempered SMC.

Run it from the root of the repository: python -m examples.tempering
"""

import blackjax
import jax
import jax.numpy as jnp

import cvjax


def temper(key, logprior, loglikelihood, prior_draws, temperatures, step_size):
    """A population of equally weighted particles at each temperature."""
    parameters = {
        "step_size": step_size,
        "inverse_mass_matrix": jnp.ones(prior_draws.shape[1]),
        "num_integration_steps": 8,
    }
    smc = blackjax.tempered_smc(
        logprior,
        loglikelihood,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(parameters),
        blackjax.smc.resampling.systematic,
        num_mcmc_steps=8,
    )

    # A step moves the particles at the old temperature, and only then weights them for the new.
    def step(state, inputs):
        state, _ = smc.step(inputs[0], state, inputs[1])
        return state, state.particles

    following = jnp.append(temperatures[1:], 1.0)
    keys = jax.random.split(key, len(following))
    return jax.lax.scan(step, smc.init(prior_draws), (keys, following))[1]


if __name__ == "__main__":
    from examples.recapture import loglikelihood, logprior

    temperatures = jnp.linspace(0, 1, 16) ** 4
    prior_draws = jax.random.logistic(jax.random.key(0), (1000, 11))
    draws = temper(jax.random.key(1), logprior, loglikelihood, prior_draws, temperatures, 0.15)
    print(cvjax.evidence.smc(draws, temperatures, loglikelihood, logprior))
