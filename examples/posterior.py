"""A posterior for α in the paper's Problem 1, by NumPyro's NUTS through `solve`."""

import jax
import numpy as np
import numpyro
from numpyro import distributions, infer

import jhbvm

jax.config.update("jax_enable_x64", True)

f = jhbvm.hamiltonian_field(lambda q, p, args: (q**4 + p**4) / 4)


def samples(alpha):
    return jhbvm.solve(f, [2**0.5, 0.0], 5.0, {"alpha": alpha}, mesh=jhbvm.Uniform(6)).ys


def model(data):
    # A chain stays in the minimum where it starts. For longer data, start it from `fit`.
    alpha = numpyro.sample("alpha", distributions.Uniform(-0.02, 0.04))
    numpyro.sample("data", distributions.Normal(samples(alpha), 0.05), obs=data)


data = samples(0.01) + 0.05 * np.random.default_rng(0).standard_normal((6, 2))
chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=700, progress_bar=False)
chain.run(jax.random.key(0), data)
alphas = chain.get_samples()["alpha"]
print(f"α = {alphas.mean():.5f} ± {alphas.std():.5f} (true value 0.01)")
