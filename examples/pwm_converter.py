"""Tune the digital loop of a buck converter by gradient, and check that it is stable.

Time is in switching periods, and voltage in units of the input. The controller samples at the start
of each period, and its new duty cycle arrives a fifth of a period later.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jhbvm

jax.config.update("jax_enable_x64", True)
TARGET, REST = 0.5, {"current": 0.0, "voltage": 0.0}


def converter(t, y, z, gains):
    is_on = t % 1 < z["duty"]
    return {"current": (is_on - y["voltage"]) / 3, "voltage": (y["current"] - y["voltage"] / 4) / 3}


def controller(n, t, y, z, gains):
    error = TARGET - y["voltage"]
    total = z["total"] + gains["i"] * error
    duty = total + gains["p"] * error - gains["damping"] * y["current"]
    return {"total": total, "duty": jnp.clip(duty, 0.25, 0.95)}


memory = jhbvm.Floor(1.0, update=controller, init={"total": 0.5, "duty": 0.5}, latency=0.2)
loop = {"memory": memory, "method": jhbvm.HBVM(4, 4, iteration="fixed_point")}


@jax.jit
@jax.value_and_grad
def cost(logarithms):
    def squared_error(t, y, z, gains):
        return t * (y["voltage"] - TARGET) ** 2

    gains = jax.tree.map(jnp.exp, logarithms)
    return jhbvm.solve(converter, REST, 60.0, gains, integral=squared_error, **loop).integral


guess = {"p": 0.3, "i": 0.1, "damping": 0.1}
logarithms, optimizer = jax.tree.map(jnp.log, guess), optax.adam(0.05)
state = optimizer.init(logarithms)
for _ in range(150):
    updates, state = optimizer.update(cost(logarithms)[1], state)
    logarithms = optax.apply_updates(logarithms, updates)
tuned = {name: float(jnp.exp(x)) for name, x in logarithms.items()}


def duty(t, y, z, gains):
    return {"duty": z["duty"]}


orbits, ts = {}, np.linspace(0, 60, 1201)
figure, axes = pyplot.subplots(2, sharex=True, layout="constrained")
for ax, (name, gains) in zip(axes, {"guess": guess, "tuned": tuned}.items(), strict=True):
    orbits[name] = jhbvm.periodic_orbit(converter, {"current": 0.1, "voltage": 0.5}, gains, **loop)
    verdict = "stable" if orbits[name].stable else "unstable"
    title = f"{name}: {verdict}, largest multiplier {abs(orbits[name].multipliers[0]):.3f}"
    print(title, *(f"{key} = {value:.3f}" for key, value in gains.items()), sep=", ")
    sol = jhbvm.solve(converter, REST, 60.0, gains, save=ts, output=duty, **loop)
    jhbvm.plot.trajectory(sol, ax, labels=["current", "voltage"], lw=1).set_title(title)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig("pwm_converter.png")
