"""The bifurcation diagram of the held logistic equation N′ = rN(1 − N(⌊t⌋))."""

import jax
import numpy as np
from matplotlib import pyplot

import jhbvm

jax.config.update("jax_enable_x64", True)


def late_samples(r):
    sol = jhbvm.solve(lambda t, n, z, r: r * n * (1 - z), 0.5, 400, r, mesh=jhbvm.Uniform(3))
    return sol.ys[-100:]


rates = np.linspace(1.5, 3.5, 1001)
samples = jhbvm.sweep(late_samples, rates)
print(f"The steady state gives way near r = {rates[np.argmax(np.ptp(samples, axis=1) > 0.05)]:.2f}")

pyplot.plot(rates, samples, ",k", alpha=0.4)
pyplot.gca().set(xlabel="r", ylabel="N at the samples")
pyplot.savefig("bifurcation.png", dpi=150)
