"""A while loop with forward, reverse and higher derivatives, at a cost that follows its trips.

A derivative runs the loop again, and rounding can then tip a choice. That is harmless to the final
x, but outputs would land in other rows. So a loop with rows leaves a trail of its choices.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from . import trees
from .kernel import fused, kernel, linear_kernel
from .reversal import reverse_sweep
from .trees import Tree
from .trip import Body, Run, first_point, make_trip, unless_strayed

# What `jax.checkpoint` must keep, for a loop to be checked against its very first run.
FINGERPRINT = "jhbvm_fingerprint"


def loop(body: Body, control: Tree, x: Tree, params: Tree, rows: Tree) -> tuple[Tree, Tree, Tree]:
    """Run `body`, and return the last control, the last `x`, and `rows` with the outputs added."""
    _, *results = _loop(body, None, control, x, params, rows)
    return tuple(results)


def _loop(
    body: Body, trail: Array | None, control: Tree, x: Tree, params: Tree, rows: Tree
) -> Tree:
    """The same, following `trail` where it is not 0, and returning it filled in."""
    shapes, buffers = trees.shapes_of((trail, control, x, rows)), len(jax.tree.leaves(rows))

    def jvp(args: Tree, moving: Tree) -> tuple[Tree, Tree]:
        (given, *args), (*_, dx, dparams, drows) = args, moving
        dx, drows = trees.merge((dx, drows), trees.zeros(shapes[2:]))
        needs_trail = given is None and buffers and body.has_choices
        blank = jnp.zeros(body.max_trips + 1, jnp.uint8) if needs_trail else given
        trail, *output = _loop(body, blank, *args)
        fingerprint = checkpoint_name(body.fingerprint(output[0]), FINGERPRINT) if buffers else None
        dx, drows = linear_kernel(
            functools.partial(_push, body),
            functools.partial(_pull, body, trees.pattern_of(dparams)),
            Run(trail, control=args[0], x=args[1], params=args[2], fingerprint=fingerprint),
            (dx, dparams, drows),
            shapes[2:],
            buffers=buffers,
        )
        return (None if needs_trail else trail, *output), (None, None, dx, drows)

    args = (trail, control, x, params, rows)
    return kernel(lambda args: _run(body, *args), args, shapes, jvp=jvp, buffers=buffers)


def _run(body: Body, trail: Array | None, control: Tree, x: Tree, params: Tree, rows: Tree) -> Tree:
    def trip(carry: Tree) -> Tree:
        before, trail, rows = carry[0], carry[1], dict(carry[2])
        point, decision, outputs = make_trip(body, before, params, trail)
        is_idle = _roll_call(body.running(before.control))[1]
        trail = trees.write_row(trail, before.trips, None if trail is None else decision.choice)
        for name, slot in decision.slots.items():
            old = trees.read_row(rows[name], slot)
            new = trees.choose(decision.accepted & ~is_idle, trees.add(old, outputs[name]), old)
            rows[name] = trees.write_row(rows[name], slot, new)
        # An idle member has no more use for its scratch, which may be large.
        held = trees.choose(is_idle, before._replace(scratch=None), point._replace(scratch=None))
        return held._replace(scratch=point.scratch), trail, rows

    def is_going(control: Tree) -> Array:
        return _roll_call(body.running(control))[0]

    def run(start: Tree) -> Tree:
        trail, control, x, rows = start
        first = (first_point(body, control, x, params), trail, rows)
        point, trail, rows = lax.while_loop(lambda c: is_going(c[0].control), trip, first)
        return trail, point.control, point.x, rows

    # The scratch may be large, so a loop with no trips does not even set it up.
    return trees.rarely(is_going(control), run, (trail, control, x, rows))


@jax.custom_batching.custom_vmap
def _roll_call(running: Array) -> tuple[Array, Array]:
    """Whether any member of a batch is running, and whether this one only waits for the others.
    Left to itself, `vmap` would hold a finished member still by copying all its rows each trip."""
    return running, jnp.asarray(False)


@_roll_call.def_vmap
def _roll_call_of_batch(size: int, is_batched: Tree, running: Array) -> Tree:
    return (_roll_call(running.any())[0], ~running), (False, True)


def _push(body: Body, run: Run, tangents: Tree) -> Tree:
    """Forward mode is the same loop on pairs, so it can be differentiated in its turn."""
    dx, dparams, drows = tangents

    def apply(record: Tree, x: Tree, params: Tree) -> tuple[Tree, Tree]:
        at, along = zip(x, params, strict=True)
        (new, _), (dnew, doutputs) = trees.jvp_along(lambda a: body.apply(record, *a), at, along)
        return (new, dnew), doutputs

    paired = body._replace(
        start=lambda control, x, params: body.start(control, x[0], params[0]),
        decide=lambda c, scratch, x, params, hint: body.decide(c, scratch, x[0], params[0], hint),
        apply=apply,
    )
    pairs = (run.x, dx), (run.params, dparams)
    _, last, (_, dx), drows = _loop(paired, run.trail, run.control, *pairs, drows)
    return unless_strayed(run, body.fingerprint(last), dx), drows


def _pull(body: Body, pattern: Tree, run: Run, cotangents: Tree) -> Tree:
    def reverse(args: Tree) -> tuple[Tree, None]:
        run, cotangents = args
        unchanged = (cotangents[0], trees.zeros(shapes[1]))
        is_run = body.running(run.control)
        return trees.rarely(is_run, lambda _: reverse_sweep(body, pattern, *args), unchanged), None

    def reverse_of_reverse(args: Tree, wanted: Tree, direction: Tree) -> Tree:
        # ⟨direction, Lᵀ cotangents⟩ = ⟨L direction, cotangents⟩, and L has a reverse mode.
        def pairing(args: Tree) -> Array:
            run, cotangents = args
            pushed = _push(body, run, (*direction, jax.tree.map(jnp.zeros_like, cotangents[1])))
            products = jax.tree.map(lambda a, b: jnp.sum(a * b).astype(float), pushed, cotangents)
            return sum(jax.tree.leaves(products), jnp.zeros(()))

        return trees.pull_back(pairing, args, wanted, jnp.ones(()))

    shapes = trees.shapes_of((run.x, trees.pick(pattern, run.params)))
    (x_bar, params_bar), _ = fused(reverse, (run, cotangents), (shapes, None), reverse_of_reverse)
    return x_bar, params_bar, cotangents[1]
