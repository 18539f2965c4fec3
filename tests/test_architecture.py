"""The package has the shape that `docs/architecture.md` describes."""

import ast
import inspect
import pathlib
import re
import sys

import jax
import pytest

import jhbvm
from jhbvm._integrate.attempt import attempt
from jhbvm._method.equation import right_side

from .problems import AB, ROOT, close, linear, linear_solution

PAGE = (ROOT / "docs" / "architecture.md").read_text()

NUMERICS = ["_autodiff", "_inspect", "_method", "_switching", "_integrate", "_memory", "_driver"]


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or ""
            yield from (f"{module}.{alias.name}".strip(".") for alias in node.names)


def test_each_room_of_the_numerics_imports_only_from_those_before_it():
    rooms = [
        *NUMERICS,
        "_accelerate",
        "_inputs",
        "_results",
        "_fractional",
        "_analysis",
        "_fitting",
    ]
    for i, room in enumerate(rooms):
        paths = list((ROOT / "jhbvm" / room).glob("*.py"))
        used = {name.split(".")[0] for path in paths for name in _imports(path)}
        assert paths and not used & set(rooms[i + 1 :]), room


def test_no_private_or_deprecated_interface_of_jax_is_used():
    banned = r"jax\._(?!_version)|jaxlib|\bprimitive_batchers|\.jaxpr\.jaxpr"
    for path in (ROOT / "jhbvm").rglob("*.py"):
        assert not re.search(banned, path.read_text()), path


def _stacks_at(target, call):
    """The package's own calls that lead to each call of `target`, as (file, function) pairs."""
    stacks = []

    def note(frame, event, _):
        if event == "call" and frame.f_code is target.__code__:
            frames = inspect.getouterframes(frame, context=0)[::-1]
            paths = [(pathlib.Path(x.filename), x.function) for x in frames]
            stacks.append([(path, name) for path, name in paths if ROOT / "jhbvm" in path.parents])

    jax.clear_caches()
    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(None)
    return stacks


def test_a_default_solve_takes_the_path_in_the_manual_down_to_the_equation():
    section = PAGE.split("## From `solve` to the equation")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| \[`(\w+)`\]\(\.\./([\w/.]+)\)", section)
    path = [(ROOT / file, name) for name, file in rows]
    assert path[0][1] == "solve" and path[-1][1] == "right_side" and len(path) <= 14

    def call():
        close(jhbvm.solve(linear, 1.0, 3.0, AB).y1, linear_solution(3.0))

    first, *_ = _stacks_at(right_side, call)
    remaining = iter(first)
    assert [entry for entry in path if entry not in remaining] == []


def _final(b, solve=jhbvm.solve, **options):
    return solve(linear, 1.0, 3.0, {"a": -1.0, "b": b}, **options).y1


@pytest.mark.parametrize(
    ("fn", "callers"),
    [
        (lambda b: _final(b, mesh=jhbvm.Uniform(2)), {"take_step"}),
        (jax.jacfwd(_final), {"take_step", "solve_again"}),
        (lambda b: _final(b, jhbvm.solve_fractional, order=0.5), {"take_step"}),
    ],
    ids=["uniform", "adaptive and its replay", "fractional"],
)
def test_every_step_goes_through_the_one_attempt(fn, callers):
    stacks = _stacks_at(attempt, lambda: jax.make_jaxpr(fn)(0.5))
    assert {stack[-2][1] for stack in stacks} == callers


def test_the_driver_and_the_march_know_no_kind_of_memory():
    kinds = {"sampled", "delay", "window"}
    for path in [*(ROOT / "jhbvm/_driver").glob("*.py"), *(ROOT / "jhbvm/_integrate").glob("*.py")]:
        assert not kinds & {name.split(".")[1] for name in _imports(path) if "_memory." in name}, (
            path
        )
        assert "attr(part" not in path.read_text(), path


def test_only_one_module_imports_what_may_change_in_jax():
    unstable = r"jax\.(core|extend|interpreters|experimental)\b|from jax import (core|extend)"
    paths = (ROOT / "jhbvm").rglob("*.py")
    assert [path.name for path in paths if re.search(unstable, path.read_text())] == ["_jax.py"]
