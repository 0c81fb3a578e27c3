"""Record every proposal of BlackJAX's random walk, and use them as control variates.

BlackJAX's info object holds the accepted state only. So draw the step here, and hand it over.
"""

import blackjax
import jax
import jax.numpy as jnp

import cvjax


def random_walk(key, logdensity, start, scale, steps):
    """The draws, and for each its proposal, log ratio and decision."""
    kernel = blackjax.rmh.build_kernel()

    def step(state, key):
        move_key, accept_key = jax.random.split(key)
        proposal = state.position + scale * jax.random.normal(move_key, start.shape)
        new_state, info = kernel(accept_key, state, logdensity, lambda *_: proposal)
        log_ratio = logdensity(proposal) - state.logdensity
        return new_state, (state.position, proposal, log_ratio, info.is_accepted)

    first = blackjax.rmh.init(start, logdensity)
    return jax.lax.scan(step, first, jax.random.split(key, steps))[1]


if __name__ == "__main__":
    draws, proposals, log_ratios, accepted = random_walk(
        jax.random.key(0), lambda x: -jnp.abs(x).sum(), jnp.zeros(2), 2.0, 20_000
    )
    controls = [
        cvjax.controls.metropolis(draws, proposals, log_ratios),
        cvjax.controls.hammer_tjelmeland(draws, proposals, log_ratios, accepted),
        cvjax.controls.delmas_jourdain(draws, proposals, log_ratios, accepted),
    ]
    print(cvjax.estimate(draws, draws, method=cvjax.Controls(controls, cvjax.AsymptoticVariance())))
