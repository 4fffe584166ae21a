"""Design by gradient: the degree law of given mean and largest degree that orders first."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import jaxsparse as js

MEAN, LARGEST, ETA = 3.5, 8, 0.9
K = np.arange(LARGEST + 1.0)


def law(logits):
    """softmax(logits + tilt * k), with the tilt that gives the required mean."""

    def newton(_, tilt):
        p = jax.nn.softmax(logits + tilt * K)
        return tilt + jnp.clip((MEAN - p @ K) / (p @ K**2 - (p @ K) ** 2), -1, 1)

    return jax.nn.softmax(logits + jax.lax.fori_loop(0, 20, newton, 0.0) * K)


def two_point_beta(low, high, epsilon):
    """The critical beta of a law on two degrees, from the closed forms."""
    shares = {low: (high - MEAN) / (high - low), high: (MEAN - low) / (high - low)}

    def growth(beta, k):
        if epsilon == 1:
            return k * (k - 1) / MEAN * np.tanh(beta / MEAN)
        sums = np.arange(-k, k + 1, 2)
        return scipy.stats.binom.pmf(range(k + 1), k, 0.5) @ (sums * np.tanh(beta * sums / MEAN))

    def excess(beta):
        return ETA * sum(share * growth(beta, k) for k, share in shares.items()) - 1

    return scipy.optimize.brentq(excess, 0, 50) if excess(50) > 0 else np.inf


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0, 1])
def test_gradient_descent_finds_the_best_two_point_law(epsilon):
    def beta_c(logits):
        model = js.Model(js.Degrees(law(logits)), js.PlusMinus(ETA), beta=1.0, epsilon=epsilon)
        return js.critical_point(model, "beta").value

    optimizer = optax.adam(0.05, b2=0.9)

    @jax.jit
    def update(logits, state):
        value, gradient = jax.value_and_grad(beta_c)(logits)
        change, state = optimizer.update(gradient, state)
        return logits + change, state, value

    logits = jnp.zeros(LARGEST + 1)
    state = optimizer.init(logits)
    for _ in range(400):
        logits, state, value = update(logits, state)

    pairs = itertools.product(range(4), range(4, LARGEST + 1))
    best, support = min((two_point_beta(*pair, epsilon), pair) for pair in pairs)
    p = np.asarray(law(logits))
    assert p @ K == pytest.approx(MEAN) and p[list(support)].sum() > 0.999
    assert best - 1e-9 <= value < best + 1e-4
