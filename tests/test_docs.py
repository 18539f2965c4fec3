"""Every public name has an example, and every example in the docs runs and prints what it says."""

import doctest
import re

import jax
import jax.numpy as jnp
import pytest

import jhbvm

from .problems import ROOT, mostly_exhaustive

PUBLIC = {name: getattr(jhbvm, name) for name in jhbvm.__all__}
PUBLIC |= {f"plot.{name}": getattr(jhbvm.plot, name) for name in jhbvm.plot.__all__}
PUBLIC["reference.solve"] = jhbvm.reference.solve
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.exhaustive
def test_docstring(name):
    names = {"jax": jax, "jnp": jnp, "jhbvm": jhbvm}
    found = doctest.DocTestFinder().find(PUBLIC[name], name, extraglobs=names)
    assert found[0].examples
    assert sum(doctest.DocTestRunner().run(test).failed for test in found) == 0


@pytest.mark.parametrize("page", mostly_exhaustive(*PAGES), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A comment after `print(…)` is its output. The blocks of a page share their variables."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    program = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    exec(compile(program, page.name, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(
        r"(?m)^ *print\(.*\)  # (.*)$", program
    )
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
