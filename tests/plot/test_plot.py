import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize

import jaxsparse as js
from tests.storage.examples import examples, ramp

MODEL = js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0, m0=0.4)


@pytest.fixture
def ax():
    """Axes that must draw afterwards, with the global style as it was."""
    figure, axes = plt.subplots()
    before = dict(matplotlib.rcParams)
    yield axes
    figure.draw_without_rendering()
    assert dict(matplotlib.rcParams) == before
    plt.close("all")


def one_run(times, size, *sites):
    spins, nodes = np.ones((1, 1, 1, times), np.int8), np.zeros((1, 1), np.int32)
    return js.Simulation(ramp(1, 1, times), ramp(times), ramp(times), spins, nodes, size, *sites)


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found


@pytest.mark.slow
def test_importing_jaxsparse_does_not_import_matplotlib():
    code = "import sys, jaxsparse; jaxsparse.plot.fit; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_magnetization(ax):
    theory, runs = examples()["evolution"], examples()["simulation"]
    assert js.plot.magnetization(theory, runs, ax=ax) is ax
    drawn = line(ax, "approximate theory")
    assert (drawn.get_ydata().tolist(), drawn.get_ls()) == (theory.magnetization.tolist(), "--")
    points, _, (bars,) = ax.containers[0]
    assert points.get_ydata().tolist() == runs.mean.tolist()
    np.testing.assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * runs.stderr)

    js.plot.magnetization(js.Evolution(ramp(3), None, exact=True), label="hot", ax=ax)
    assert line(ax, "theory, hot").get_color() != drawn.get_color()
    long = one_run(99, 5)
    assert line(js.plot.magnetization(long), "simulation").get_xdata().size == 99


def test_site_magnetization(ax):
    theory, runs = examples()["evolution"], examples()["simulation"]
    with pytest.raises(ValueError, match="site_magnetization=True"):
        js.plot.site_magnetization(theory, runs)
    sites = theory.site_magnetization + jnp.array([[0, 0], [0.07, -0.01], [0, 0]])
    runs = one_run(3, 2, sites, sites)
    assert js.plot.site_magnetization(theory, runs, time=1, ax=ax) is ax
    expected = np.stack([theory.site_magnetization[1], sites[1]], axis=1)
    assert ax.containers[0][0].get_xydata().tolist() == expected.tolist()
    assert ax.get_legend_handles_labels()[1] == ["rms difference 0.05"]


def test_the_maps_mark_their_fixed_points(ax):
    assert js.plot.magnetization_map(MODEL, ax=ax) is ax
    one, three = np.tanh([1, 3])
    m = scipy.optimize.brentq(
        lambda m: 0.9 * m * (3 * (three + one) + (0.9 * m) ** 2 * (three - 3 * one)) / 4 - m, 0.1, 1
    )
    np.testing.assert_allclose(line(ax, "stable fixed point").get_xdata(), [-m, m], atol=1e-4)
    assert line(ax, "unstable fixed point").get_xdata().tolist() == [0]
    assert line(js.plot.overlap_map(MODEL), "stable fixed point").get_xdata().tolist() == [0]


def test_correlation_and_field_densities(ax):
    table = np.array([[1, np.nan], [-0.5, 1]])
    (image,) = js.plot.correlation(table, ax=ax).images
    np.testing.assert_array_equal(image.get_array().filled(np.nan), table, equal_nan=True)
    assert image.get_clim() == (-1, 1)
    fields = examples()["fields"]
    drawn = line(js.plot.cavity_fields(fields), "cavity field")
    assert drawn.get_ydata().tolist() == fields.cavity.tolist()


def test_phase_diagram_and_boundary(ax):
    symmetric, eta = MODEL.replace(epsilon=1), np.linspace(-1, 1, 21)
    assert js.plot.phase_diagram(symmetric, "eta", eta, ax=ax) is ax
    labels = {text.get_text(): text.get_position() for text in ax.texts}
    assert labels.keys() == {"paramagnet", "ferromagnet", "period 2", "spin glass"}
    assert labels["period 2"][0] < -(0.5**0.5) < labels["spin glass"][0] < labels["ferromagnet"][0]
    critical = 1 / (3 * np.arctanh(0.5 / eta[-3:]))
    np.testing.assert_allclose(ax.lines[0].get_ydata()[-3:], critical)

    solid, dotted = js.plot.phase_boundary(
        js.phase_boundary(symmetric, "beta", along={"eta": eta})
    ).lines
    np.testing.assert_allclose(solid.get_ydata()[-4:], [np.nan, *critical], equal_nan=True)
    assert np.isfinite(dotted.get_ydata()[-5:]).all()
    with pytest.raises(ValueError, match="theta is not zero"):
        js.plot.phase_diagram(symmetric.replace(theta=0.1), "eta", eta)


def test_a_fit_with_its_residuals_and_its_surface(ax):
    rows = [[1, 1]] * 2800 + [[1, -1]] * 1200 + [[-1, 1]] * 1400 + [[-1, -1]] * 600
    data = js.Trajectories(rows)
    result = js.fit(MODEL, data, free=("m0", "eta"), restarts=0)
    assert js.plot.fit(result, ax=ax) is ax
    residuals = ax.figure.axes[-1].lines[-1].get_ydata()
    np.testing.assert_allclose(residuals, (data.mean - result.prediction) / data.stderr)

    surface = js.plot.likelihood_surface(result, points=9)
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("$m_0$", r"$\eta$")
    edge = line(surface, "95% region").get_xydata()
    offsets = edge - [[result.estimates["m0"], result.estimates["eta"]]]
    distances = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(result.covariance), offsets)
    np.testing.assert_allclose(distances, 5.991, rtol=1e-3)
    m0, eta = surface.collections[-1].get_paths()[0].vertices[0]
    drop = result.log_likelihood - js.log_likelihood(MODEL.replace(m0=m0, eta=eta), data)
    assert drop == pytest.approx(5.991 / 2, abs=0.4), "the dashed contour, on a coarse grid"
    with pytest.raises(ValueError, match="x must be one of 'm0', 'eta'"):
        js.plot.likelihood_surface(result, "beta")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: js.plot.magnetization(), "needs theory"),
        (lambda: js.plot.magnetization(MODEL), "result of evolve"),
        (
            lambda: js.plot.magnetization(
                jax.vmap(lambda m: js.Evolution(m, None, True))(ramp(2, 3))
            ),
            "one at a time",
        ),
        (lambda: js.plot.correlation(np.ones((2, 3))), "square"),
        (lambda: js.plot.correlation(examples()["simulation"]), "correlation=True"),
        (lambda: js.plot.correlation(np.eye(2), ax="left"), "matplotlib axes"),
        (lambda: js.plot.magnetization_map(MODEL.replace(epsilon=1)), "epsilon=0"),
        (lambda: js.plot.phase_diagram(MODEL, "J"), "give its values"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(draw, message):
    plt.close("all")
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
    assert not plt.get_fignums()
