"""The shape of the package: its imports, its public names, and what importing it does."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxlib.version
import pytest

import jaxsparse as js
from jaxsparse._base import versions

ROOT = Path(__file__).parents[1]
GRAPHS = {"_base", "model", "graphs"}
BELOW_THE_TOP = GRAPHS | {"theory", "simulation", "methods", "verbs", "inference"}
MAY_IMPORT = {
    "_base": set(),
    "model": {"_base"},
    "graphs": GRAPHS,
    "theory": GRAPHS,
    "simulation": GRAPHS,
    "methods": GRAPHS | {"theory", "simulation"},
    "verbs": GRAPHS | {"theory", "methods"},
    "inference": GRAPHS | {"theory", "simulation", "methods", "verbs"},
    "plot": BELOW_THE_TOP,
    "storage": BELOW_THE_TOP,
    "cli": BELOW_THE_TOP | {"plot", "storage"},
}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_the_arrows():
    paths = list((ROOT / "jaxsparse").glob("*/**/*.py"))
    assert {path.relative_to(ROOT).parts[1] for path in paths} == MAY_IMPORT.keys()
    for path in paths:
        part = path.relative_to(ROOT).parts[1]
        for name in imported_names(path):
            assert not re.match(r"jax\._src|jax\.experimental\.shard_map|equinox\.internal", name)
            if name.split(".")[0] == "jaxsparse":
                assert name.partition(".")[2].split(".")[0] in MAY_IMPORT[part] | {part}, (
                    path,
                    name,
                )


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    names = [*js.__all__, *(f"plot.{name}" for name in js.plot.__all__)]
    assert [name for name in names if not re.search(rf"`{name}[`(.]", page)] == []
    assert all(getattr(js, name).__doc__ for name in js.__all__)


@pytest.mark.slow
def test_importing_has_no_side_effects():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxsparse;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'networkx'} & sys.modules.keys();"
        # This fails once a backend has started, which would break jax.distributed.initialize.
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", program], check=True)


@pytest.mark.slow
def test_an_excluded_jaxlib_warns_on_import():
    program = "import jax, jaxlib.version as v; v.__version__ = '0.10.2'; import jaxsparse"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "does not support jaxlib 0.10.2" in result.stderr


@pytest.mark.parametrize("package", ["jax", "jaxlib"])
def test_the_requirements_exclude_the_same_releases(package):
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (line,) = (line for line in required if line.startswith(f"{package}>"))
    assert set(re.findall(r"!=([\d.]+)", line)) == versions.EXCLUDED.keys()
    assert jaxlib.version.__version__ not in versions.EXCLUDED
