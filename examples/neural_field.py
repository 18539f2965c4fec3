"""Learn the unknown part of f with a small neural network, trained by optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jhbvm

jax.config.update("jax_enable_x64", True)


def network(weights, x):
    return jnp.sum(weights["out"] * jnp.tanh(weights["in"] * x + weights["bias"]))


def samples(feedback, args, y0):
    """An oscillator, pushed by some function of its held position."""

    def f(t, y, z, args):
        return [y[1], -y[0] - 0.3 * y[1] + feedback(args, z[0])]

    options = {"memory": jhbvm.Floor(0.5), "method": jhbvm.HBVM(3, 3), "mesh": jhbvm.Uniform(1)}
    return jhbvm.solve(f, y0, 4.0, args, **options).ys


def truth(_, x):
    return -0.8 * jnp.sin(2 * x)


random = np.random.default_rng(0)
starts = random.uniform(-1.5, 1.5, (16, 2))
data = jax.vmap(lambda y0: samples(truth, None, y0))(starts)


def loss(weights):
    return jnp.mean((jax.vmap(lambda y0: samples(network, weights, y0))(starts) - data) ** 2)


@jax.jit
def train(weights, state):
    updates, state = optimizer.update(jax.grad(loss)(weights), state)
    return optax.apply_updates(weights, updates), state


weights = {
    name: random.normal(size=12) * size for name, size in [("in", 1), ("bias", 1), ("out", 0.1)]
}
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
state = optimizer.init(weights)
for _ in range(1500):
    weights, state = train(weights, state)

xs = jnp.linspace(-1.2, 1.2, 49)
error = jnp.abs(jax.vmap(network, (None, 0))(weights, xs) - truth(None, xs)).max()
print(f"The learned feedback is within {error:.3f} of the true one")
