"""The examples in the README, the manual and the docstrings run, and print what they say.

A comment beside an expression, or just below a `print`, states its output: every decimal number in
it must be shown, in that order and to those digits. So must whole numbers, True and False, in a
comment that has nothing else.

A block that needs a cluster, or would change JAX's settings, is fenced as `py` and left out.
"""

import ast
import contextlib
import doctest
import importlib
import io
import pkgutil
import re
from decimal import Decimal
from itertools import takewhile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsparse as js

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(js.__path__, "jaxsparse.")
    if not module.name.endswith("__main__")
]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


VALUE = r"(?<![\w.])(?:-?\d+\.?\d*(?:e[-+]?\d+)?|True|False)(?!\w)"


def stated(comment):
    values = re.findall(VALUE, comment.replace("−", "-"))
    only_values = not re.search(r"[^\W\d]", re.sub(VALUE, "", comment))
    return [value for value in values if only_values or re.search(r"\.\d", value)]


def agrees(claim, shown):
    if claim.isalpha() or shown.isalpha():
        return claim == shown
    return abs(float(shown) - float(claim)) <= 0.51 * 10.0 ** Decimal(claim).as_tuple().exponent


def run(block, name, scope):
    """Run a block one statement at a time, and compare each output with its comment."""
    lines = block.splitlines()
    for node in ast.parse(block).body:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if isinstance(node, ast.Expr):
                value = eval(compile(ast.Expression(node.value), name, "eval"), scope)
                if value is not None:
                    print(*(value if type(value) is tuple else [value]))
            else:
                exec(compile(ast.Module([node], []), name, "exec"), scope)
        if text := output.getvalue():
            comment = lines[node.end_lineno - 1].partition("  #")[2]
            if "print(" in ast.unparse(node):
                below = takewhile(lambda line: line.startswith("#"), lines[node.end_lineno :])
                comment = " ".join([comment, *below])
            shown = iter(re.findall(VALUE, text))
            for claim in stated(comment):
                assert any(agrees(claim, x) for x in shown), f"{name}: {claim} is not in {text}"


def examples(name):
    scope = {"js": js, "jax": jax, "jnp": jax.numpy, "np": np}
    found = doctest.DocTestFinder().find(importlib.import_module(name), globs=scope)
    return [test for test in found if test.examples]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_page_runs(page):
    scope = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        run(block, f"{page.name}, block {number}", scope)


@pytest.mark.parametrize(
    "block",
    [
        "print(2 / 3)  # 0.666",
        "print(2 / 3)  # about 0.7, or 0.67",
        "print(1, 2)  # 2 1",
        "-0.5, 1  # 0.5",
        "print(1 < 2)\n# False",
    ],
)
def test_a_false_comment_is_caught(block):
    with pytest.raises(AssertionError, match="is not in"):
        run(block, "example", {})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODULES if examples(name)])
def test_docstrings(name):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert not sum(runner.run(test).failed for test in examples(name))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose(page)), flags=re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), f"{target}#{anchor}"
