"""Tune the gains and the sample period of a saturated digital controller, by gradient.

It swings a pendulum up from one radian off the top. Each sample has a price.
"""

import jax
import jax.numpy as jnp
import optax

import jhbvm

jax.config.update("jax_enable_x64", True)


def pendulum(t, y, torque, knobs):
    angle, speed = y["angle"], y["speed"]
    return {"angle": speed, "speed": jnp.sin(angle) + torque, "cost": angle**2 + 0.1 * torque**2}


def controller(n, t, y, torque, knobs):
    return jnp.clip(-knobs["kp"] * y["angle"] - knobs["kd"] * y["speed"], -1.5, 1.5)


@jax.jit
@jax.value_and_grad
def cost(logarithms):
    knobs = jax.tree.map(jnp.exp, logarithms)
    memory = jhbvm.Floor(knobs["period"], update=controller, init=0.0, max_periods=400)
    y0 = {"angle": 1.0, "speed": 0.0, "cost": 0.0}
    sol = jhbvm.solve(pendulum, y0, 10.0, knobs, memory=memory, mesh=jhbvm.Uniform(1), save="end")
    return sol.y1["cost"] + 0.01 / knobs["period"]


logarithms = jax.tree.map(jnp.log, {"kp": 1.5, "kd": 0.5, "period": 0.05})
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300))
state, first = optimizer.init(logarithms), cost(logarithms)[0]
for _ in range(300):
    last, gradient = cost(logarithms)
    updates, state = optimizer.update(gradient, state)
    logarithms = optax.apply_updates(logarithms, updates)
print(
    f"cost {first:.3f} → {last:.3f}",
    *(f"{k} = {jnp.exp(v):.3f}" for k, v in logarithms.items()),
    sep=", ",
)
