"""Each solver as a family of settings, from cheap to accurate. Peers restart at every sample."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jhbvm

from .workloads import Workload, with_scipy

STEPS = sorted({round(1.04**i) for i in range(200)})
TOLERANCES = 10.0 ** -np.arange(3, 15.01, 0.25)


class Family(NamedTuple):
    name: str
    settings: Sequence[Any]
    solve: Callable[[Any, Any], Any]  # (setting, parameter) -> the last samples
    is_jax: bool = True


def uniform(work: Workload, method: jhbvm.HBVM) -> Family:
    def solve(steps: int, parameter: Any) -> Any:
        return _solve(work, parameter, method=method, mesh=jhbvm.Uniform(steps))

    name = f"HBVM({method.k},{method.s}) {method.quadrature} {method.iteration}, steps"
    return Family(name, STEPS, solve)


def adaptive(work: Workload) -> Family:
    def solve(tolerance: float, parameter: Any) -> Any:
        return _solve(work, parameter, mesh=jhbvm.Adaptive(tolerance, tolerance))

    return Family("default method, tolerance", TOLERANCES, solve)


def _solve(work: Workload, parameter: Any, **options: Any) -> Any:
    options |= {"memory": jhbvm.Floor(work.period), "save": work.save, "throw": False}

    def samples(y0: Any) -> Any:
        ys = jhbvm.solve(work.f, y0, work.t1, parameter, **options).ys
        return ys if work.save == "end" else ys[1:]

    return _from_each_start(work, samples)


def _from_each_start(work: Workload, samples: Callable[[Any], Any]) -> Any:
    y0 = np.array(work.y0, work.dtype)
    return samples(y0) if y0.ndim == 1 else jax.vmap(samples)(y0)


def diffrax_fixed(work: Workload, solver: str) -> Family:
    @functools.partial(jax.jit, static_argnums=0)
    def bounded(most: int, steps: Any, parameter: Any) -> Any:
        # With a checkpoint for every step, its reverse mode is at its fastest.
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=most)
        return restarted(
            work, solver, parameter, dt0=work.period / steps, max_steps=most, adjoint=adjoint
        )

    def solve(steps: int, parameter: Any) -> Any:
        is_search = parameter is work.parameter  # One compilation then serves every setting.
        return bounded(STEPS[-1] + 1 if is_search else steps + 1, steps, parameter)

    return Family(f"diffrax {solver}, steps", STEPS, solve)


def diffrax_adaptive(work: Workload, solver: str) -> Family:
    @jax.jit
    def solve(tolerance: Any, parameter: Any) -> Any:
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        return restarted(work, solver, parameter, dt0=None, stepsize_controller=controller)

    return Family(f"diffrax {solver}, tolerance", TOLERANCES, solve)


def restarted(work: Workload, solver: str, parameter: Any, **options: Any) -> Any:
    term, method = diffrax.ODETerm(lambda t, y, c: work.flow(jnp, y, c)), getattr(diffrax, solver)()

    def period(y: Any, _: None) -> tuple[Any, Any]:
        c = work.held(jnp, y, parameter)
        sol = diffrax.diffeqsolve(
            term, method, 0.0, work.period, y0=y, args=c, throw=False, **options
        )
        return sol.ys[0], sol.ys[0]

    def samples(y0: Any) -> Any:
        end, ys = jax.lax.scan(period, y0, length=work.periods)
        return end[None] if work.save == "end" else ys

    return _from_each_start(work, samples)


def scipy(work: Workload, method: str) -> Family:
    def solve(tolerance: float, parameter: float) -> Any:
        return with_scipy(work._replace(parameter=parameter), method, tolerance)

    return Family(f"SciPy {method}, tolerance", TOLERANCES[TOLERANCES > 3e-14], solve, is_jax=False)


def heyoka_quartic(work: Workload) -> Family:
    import heyoka

    @functools.cache
    def integrator(tolerance: float) -> Any:
        q, p = heyoka.make_vars("q", "p")
        system = [(q, p * p * p + heyoka.par[0]), (p, heyoka.par[1] - q * q * q)]
        return heyoka.taylor_adaptive(system, list(work.y0), tol=tolerance, fast_math=True)

    def solve(tolerance: float, alpha: float) -> Any:
        taylor = integrator(tolerance)
        taylor.time, state, held = 0.0, taylor.state, taylor.pars
        state[:] = work.y0
        for n in range(work.periods):
            q, p = state.tolist()
            held[0], held[1] = alpha * p**3, -alpha * q**3
            # At some orders the start's symmetry makes its first step far too long.
            taylor.propagate_until(n + 1.0, 10_000)
        return state[None].copy()

    return Family("heyoka, tolerance", 10.0 ** -np.arange(8, 16, 0.5), solve, is_jax=False)
