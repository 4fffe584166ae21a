import gc
import os

import hypothesis
import jax
import jaxlib.version
import matplotlib
import pytest

from tests import shapes, strict

# The tests mostly wait for XLA, and jaxlib 0.10 has an older CPU code generator that compiles in
# half the time. XLA_FLAGS="" keeps the one that users get, as .ci/run does for the key values.
if jaxlib.version.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1",
    )

# These tests compile large programs and run them briefly, so optimised code does not pay.
BRIEF_RUNS = (
    "tests/base/",
    "tests/compressed/test_compressed_values.py",
    "tests/inference/test_fit.py",
    "tests/inference/test_likelihood.py",
    "tests/model/",
    "tests/plot/",
    "tests/storage/",
    "tests/test_first_use.py",
    "tests/theory/",
    "tests/transitions/test_closure_transitions.py",
    "tests/transitions/test_design.py",
    "tests/transitions/test_exact_transitions.py",
    "tests/transitions/test_functions.py",
    "tests/transitions/test_network_transitions.py",
    "tests/transitions/test_weighted_ensembles.py",
)

# Tracing makes millions of objects, which at Python's threshold of 700 are scanned over and over.
gc.set_threshold(100_000)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
strict.install()

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def compiler_effort(request):
    """Skip optimisation for brief runs, unless this run is to use the users' compiler."""
    is_brief = request.node.nodeid.startswith(BRIEF_RUNS)
    users_compiler = not os.getenv("XLA_FLAGS")
    jax.config.update("jax_disable_most_optimizations", is_brief and not users_compiler)


@pytest.fixture(scope="module", autouse=True)
def survivors_are_not_scanned_again():
    """JAX's caches grow to gigabytes, and one search of them for garbage would take seconds."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def shape_annotations_hold():
    yield
    found, shapes.mismatches[:] = shapes.mismatches[:], []
    # One example of each is enough.
    examples = {text.partition(", among")[0]: text for text in found}
    if examples:
        pytest.fail("\n".join(f"False annotation in {x}" for x in examples.values()), pytrace=False)


@pytest.fixture(scope="session", autouse=True)
def private_cache_folder(tmp_path_factory):
    """Keep the command line's compilation cache out of the real home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def float32():
    """Run one test in JAX's default precision."""
    with jax.enable_x64(False):
        yield
