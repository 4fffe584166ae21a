import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsparse._base import roots
from jaxsparse._base.roots.krylov import gmres


@jax.jit
def scan_parabola(a, b):
    return roots.find_root(lambda x: (x - a) * (x - b), -1.0, 1.0, points=17, prefer=0.0)


@given(st.floats(-0.9, 0.85), st.floats(1e-3, 0.05))
def test_two_roots_within_one_cell_are_found(a, gap):
    root = scan_parabola(a, a + gap)
    assert root.found and root.several
    assert min(abs(root.x - a), abs(root.x - a - gap)) < 1e-11


def test_the_preferred_root_and_the_ways_to_fail():
    assert scan_parabola(-0.3, 0.6).x == pytest.approx(0.6)
    assert scan_parabola(-0.7, -0.3).x == pytest.approx(-0.3)
    assert scan_parabola(2.0, 3.0).positive and not scan_parabola(2.0, 3.0).found

    @jax.jit
    def search(which):
        def function(x):
            shapes = [jnp.tanh(x) - 1, jnp.sign(x - 2.5), jnp.nan, jnp.tanh(x / 1e6) - 0.5, x - 1]
            return jnp.stack(shapes)[which], which != 4

        return roots.find_root(function, 0.0, jnp.inf, scale=1.0)

    assert search(0).marginal and search(1).jump and search(2).unresolved and search(4).unresolved
    assert [bool(search(which).found) for which in range(5)] == [False, False, False, True, False]
    assert search(3).x == pytest.approx(1e6 * np.arctanh(0.5), rel=1e-9)


def square_root(a, shared=1.0):
    def residual(x, given):
        return x * x - given[1] * jnp.exp(jnp.log(given[0]))

    found = (a > 0) & (a < 16)
    x = jnp.where(found, jnp.sqrt(a * shared), 0.0)
    x = roots.implicit(residual, x, roots.detach_unless((a, shared), found))
    return roots.nan_unless_found(x, found, (a, shared))


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)])
def test_a_failure_stays_in_its_batch_element(outer, inner):
    a = jnp.array([4.0, -1.0, 25.0])

    def masked(shared):
        return jnp.nansum(jax.vmap(square_root, (0, None))(a, shared))

    def derivatives():
        each = [jax.vmap(f)(a) for f in (inner(square_root), outer(inner(square_root)))]
        return *each, inner(masked)(1.0), outer(inner(masked))(1.0)

    first, second, shared_first, shared_second = jax.jit(derivatives)()
    np.testing.assert_allclose(first, [1 / 4, np.nan, np.nan], equal_nan=True)
    np.testing.assert_allclose(second, [-1 / 32, np.nan, np.nan], equal_nan=True)
    np.testing.assert_allclose([shared_first, shared_second], [1, -0.5])


def test_an_attractor_is_the_limit_of_iteration():
    @jax.jit
    def limit(gain, start):
        return roots.attractor(lambda x: gain * x * (1 - x * x), start, 2000)

    for start in (1e-9, 0.5, -0.3):
        expected = np.sign(start) * np.sqrt(1e-8 / (1 + 1e-8))
        assert limit(1 + 1e-8, start).x == pytest.approx(expected, rel=1e-6)
    assert limit(1.5, 0.0).x == 0 and limit(1.5, 0.0).slope == 1.5
    assert not limit(2.5, 0.3).converged


@pytest.mark.slow
def test_a_slow_fixed_point_and_its_derivatives():
    coupling = np.array([[0.6, 0.4, 0.0], [0.2, 0.3, 0.5], [0.5, 0.1, 0.4]])

    def step(x, gain):
        return gain * coupling @ (x - x**3)

    @jax.jit
    def solve(gain, max_steps=2000):
        fixed = jax.lax.stop_gradient(gain)
        x, converged = roots.fixed_point(
            lambda x: step(x, fixed), jnp.array([1e-4, 0, 0]), tolerance=1e-14, max_steps=max_steps
        )
        return roots.implicit(lambda x, gain: step(x, gain) - x, x, gain)[0], converged

    # Plain iteration would take 10^5 steps, and Newton's method would go to zero.
    gain = 1.0002
    x, converged = solve(gain)
    assert converged and x == pytest.approx(np.sqrt(1 - 1 / gain), rel=1e-8)
    assert not solve(gain, 10)[1]
    found = jax.jit(jax.hessian(lambda gain: solve(gain)[0]))(gain)
    np.testing.assert_allclose(found, jax.hessian(lambda g: jnp.sqrt(1 - 1 / g))(gain), rtol=1e-6)


@pytest.mark.slow
def test_krylov_routines_against_dense_algebra():
    rng = np.random.default_rng(0)
    vectors = np.eye(60) + rng.normal(size=(60, 60)) / 30
    values = np.r_[0.9, -0.95, np.linspace(-0.8, 0.8, 58)]
    matrix = vectors @ np.diag(values) @ np.linalg.inv(vectors)
    b = jnp.asarray(rng.normal(size=60))
    value, vector, converged, _ = roots.rightmost_eigenpair(
        lambda x: matrix @ x, b, tolerance=1e-11
    )
    assert converged and value == pytest.approx(0.9, abs=1e-10)
    np.testing.assert_allclose(matrix @ vector, 0.9 * vector, atol=1e-10)

    spiral = np.diag(np.linspace(-0.5, 0.5, 60))
    spiral[:2, :2] = [[0.6, -1.6], [0.4, 0.6]]
    pair = roots.dominant_eigenpair(lambda x: spiral @ x, b, tolerance=1e-10)
    assert pair.converged and pair.value == pytest.approx(1.0, abs=1e-8)

    solve = jax.jit(lambda a: gmres(lambda x: a @ x, b))
    regular = np.eye(60) - matrix
    np.testing.assert_allclose(solve(regular), np.linalg.solve(regular, b), atol=1e-10)
    assert np.isnan(solve(np.diag(np.arange(60.0)))).all()


def test_a_search_leaves_what_the_function_gave_at_the_root():
    def search(shift):
        return roots.find_root(lambda x: (x**3 - shift, True, 2 * x), -1.0, 1.0, points=5)

    for shift in (0.125, 0.2):  # The first root lies on the scan's grid.
        assert jax.jit(search)(shift).extra[0] == pytest.approx(2 * shift ** (1 / 3))


@pytest.mark.slow
def test_the_dominant_eigenvalue_is_told_real_or_complex():
    rng = np.random.default_rng(0)
    vectors, start = np.eye(60) + rng.normal(size=(60, 60)) / 30, jnp.asarray(rng.normal(size=60))
    solve = jax.jit(lambda a: roots.dominant_eigenpair(lambda x: a @ x, start, tolerance=1e-11))
    for block, value, is_real in [
        ([[1, 0], [0, -1]], 1, True),
        ([[0.99, 0], [0, -1]], -1, True),
        ([[0.6, -1.6], [0.4, 0.6]], 1, False),
    ]:
        matrix = np.diag(np.linspace(-0.95, 0.95, 60))
        matrix[:2, :2] = block
        pair = solve(vectors @ matrix @ np.linalg.inv(vectors))
        assert pair.converged and pair.is_real == is_real
        assert pair.value == pytest.approx(value, abs=1e-9)


@pytest.mark.slow
def test_the_adjoint_gives_derivatives_of_every_order():
    def residual(unknowns, p):
        y, x = unknowns
        return y**2 - p, x * y[0] - y[1] ** 3

    def closed(p):
        return p[1] ** 1.5 / p[0] ** 0.5

    def solved(p):
        return roots.implicit_last(residual, (jnp.sqrt(p), closed(p)), p, jnp.array(True))

    p = jnp.array([2.0, 3.0])
    for derivative in (jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f))):
        np.testing.assert_allclose(jax.jit(derivative(solved))(p), derivative(closed)(p))
