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

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
strict.install()

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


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
