"""Solve the paper's Problem 1, then recover α from noisy samples."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jhbvm

jax.config.update("jax_enable_x64", True)

f = jhbvm.hamiltonian_field(lambda q, p, args: (q**4 + p**4) / 4)
y0, true = [2**0.5, 0.0], {"alpha": 0.01}

sol = jhbvm.solve(f, y0, 20.0, true)
data = sol.ys + 0.01 * np.random.default_rng(0).standard_normal(sol.ys.shape)
print(f"true α   = {true['alpha']:.6f}")

# The loss has dozens of local minima. `fit` finds the right one from a poor guess.
mesh = jhbvm.Uniform(12)
result = jhbvm.fit(f, y0, sol.ts, data, {"alpha": 0.2}, mesh=mesh)
print(f"fitted α = {result.params['alpha']:.6f} ± {result.stderr['alpha']:.6f}, by fit from 0.2")


# Plain descent through the solver works too, on data short enough to have one minimum nearby.
@jax.jit
@jax.grad
def gradient(params: dict) -> jax.Array:
    return jnp.mean((jhbvm.solve(f, y0, 4.0, params, mesh=mesh).ys - data[:5]) ** 2)


params, optimizer = {"alpha": jnp.zeros(())}, optax.adam(1e-3)
state = optimizer.init(params)
for _ in range(200):
    updates, state = optimizer.update(gradient(params), state)
    params = optax.apply_updates(params, updates)
print(f"fitted α = {params['alpha']:.6f}, by optax from 0 on the first five samples")

jhbvm.plot.fit(result, labels=["q", "p"])[0].figure.savefig("demo.png")
print("Saved demo.png")
