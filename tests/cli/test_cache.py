import os
import subprocess
import sys
import warnings
import zlib

import jax
import pytest

from jaxsparse.cli import cache

COUNTING = """
import sys, jax
from jaxsparse.cli import main
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
assert main(sys.argv[1:]) == 0
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the cache goes, for a user who has chosen no folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "jaxsparse"
    cache._apply({"jax_compilation_cache_dir": before})


def compile_afresh():
    assert jax.jit(lambda x: x + 41)(1) == 42


@pytest.mark.filterwarnings("error")
def test_programs_are_kept_only_on_request(folder):
    with cache.compiled_programs(keep=False):
        compile_afresh()
    assert not folder.exists()
    with cache.compiled_programs(keep=True):
        compile_afresh()
    assert any(folder.iterdir()) and jax.config.jax_compilation_cache_dir is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], zlib.compress])
def test_a_damaged_entry_heals(folder, damage):
    with cache.compiled_programs(keep=True):
        compile_afresh()
        (entry,) = folder.iterdir()
        damaged = damage(entry.read_bytes())
        entry.write_bytes(damaged)
        compile_afresh()
        assert entry.read_bytes() != damaged
        written = entry.stat().st_mtime_ns
        compile_afresh()
        assert entry.stat().st_mtime_ns == written


def test_other_warnings_pass_through(folder):
    with pytest.warns(UserWarning, match="mine"), cache.compiled_programs(keep=True):
        warnings.warn("mine", stacklevel=1)


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("in the way")
    with cache.compiled_programs(keep=True):
        compile_afresh()
    assert folder.read_text() == "in the way"


@pytest.mark.slow
def test_a_second_run_compiles_nothing(folder, tmp_path):
    (tmp_path / "links.csv").write_text("a,b\nb,c\nc,a\n")

    def run(flags=""):
        arguments = f"compare --network links.csv --beta 1 --steps 2 --depth 1 {flags}".split()
        arguments.append("--no-ensemble")
        ended = subprocess.run(
            [sys.executable, "-c", COUNTING, *arguments],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert ended.returncode == 0, ended.stderr
        *table, counts = ended.stdout.splitlines()
        return (table, ended.stderr), tuple(map(int, counts.split()))

    output, (compiled, _) = run()
    assert compiled > 0 and any(folder.iterdir())
    again, (compiled, loaded) = run()
    assert again == output and compiled == 0 and loaded > 0
    assert run("--no-cache") == (output, (0, 0))
