import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse._base import limits

DEFAULTS = (2e12, 8e9)
MODEL = js.Model(js.Regular(3), js.PlusMinus(0.4), beta=3.0, epsilon=0.5, m0=0.4)


def in_another_thread(function):
    with ThreadPoolExecutor() as pool:
        return pool.submit(function).result()


def test_overlapping_blocks_in_two_threads_keep_their_own_limits():
    together = threading.Barrier(2, timeout=30)

    def block(work):
        setting = js.set_limits(work=work)
        together.wait()
        with setting:
            together.wait()
            inside = limits.current()
            together.wait()
        return inside, limits.current()

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(block, [1e3, 1e15]))
    assert found == [((1e3, 8e9), DEFAULTS), ((1e15, 8e9), DEFAULTS)]
    assert limits.current() == DEFAULTS


def test_a_plain_call_holds_in_every_thread_and_a_block_in_one(monkeypatch):
    monkeypatch.setattr(limits, "_for_good", limits._for_good.copy())
    with js.set_limits(work=10):
        in_another_thread(lambda: js.set_limits(work=20, memory=30))
        assert limits.current() == (10, 30) and in_another_thread(limits.current) == (20, 30)
        with pytest.raises(js.TooLargeError, match="limits of 1.0e.01 operations"):
            js.evolve(MODEL, 4)
    assert limits.current() == (20, 30)


def test_a_block_undoes_what_was_set_inside_it():
    with js.set_limits(work=10):
        js.set_limits(memory=20)
        with js.set_limits(work=30):
            assert limits.current() == (30, 20)
        assert limits.current() == (10, 20)
    assert limits.current() == DEFAULTS


@pytest.mark.parametrize(
    ("job", "text"),
    [
        (lambda: js.evolve(MODEL, 26), "steps=26 needs about"),
        (lambda: js.fit(MODEL, js.Trajectories(np.ones((30, 23))), free="eta"), "solved about 200"),
    ],
)
def test_a_long_solve_says_so_before_it_starts(job, text):
    # As an error, the warning stops the job, which would otherwise take minutes.
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=text) as caught:
        job()
    assert "minutes" in str(caught.value)


def test_a_short_solve_says_nothing():
    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(lambda: js.evolve(MODEL, 4)).magnetization.shape == (5,)
