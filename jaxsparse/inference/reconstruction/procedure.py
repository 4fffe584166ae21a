"""`reconstruct`: choose the settings, find the links, and check whether to believe them."""

from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxsparse._base import checks, limits
from jaxsparse._base.records import Status
from jaxsparse.graphs import Graph
from jaxsparse.graphs.labels import Labels
from jaxsparse.inference.reconstruction import controls, search, validation
from jaxsparse.inference.reconstruction.covariates import as_covariates
from jaxsparse.inference.reconstruction.design import EMPTY, Design
from jaxsparse.inference.reconstruction.history import LONGEST, UNIT, num_terms
from jaxsparse.inference.reconstruction.raster import Raster, as_raster
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.result import Reconstruction

_QUIET_SECONDS = 3.0
_ACCURACY = 0.01
"""The longest last Newton step. The error that remains is about its square."""
_OUTCOMES = {
    "controlled": "the checks found no sign that false links exceed the rate asked for",
    "not_converged": "the search did not settle, so the links and their errors cannot be trusted",
    "shifted_links": (
        "time-shifted series yield more links than chance allows, so the error control cannot be "
        "trusted. Allow history terms, give covariates for a drive or a drift, or use longer steps"
    ),
    "common_input": (
        "linked nodes move together within one step, so the error control cannot be trusted: "
        "links may stand for a shared input. Give it as covariates, or use shorter steps"
    ),
}


def reconstruct(
    raster: Any,
    fdr: float = 0.05,
    history: int | str | None = "auto",
    covariates: Any = None,
    *,
    prior: float | str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> Reconstruction:
    """Infer the links, couplings and fields behind a recording of every spin.

    Each node is a logistic regression on the spins one step before:

        P(sigma_i(t + 1) = 1) = (1 + tanh h_i(t)) / 2,
        h_i(t) = theta_i + sum_j J_ij sigma_j(t) + its own history + covariates.

    A link is kept if its likelihood ratio, given the node's other inputs, passes the threshold of
    Benjamini and Hochberg.

    Args:
        raster: a `Raster`, or a table that makes one.
        fdr: the expected share of false links among those found.
        history: how many steps of a node's own past enter its field: 0 for only the self-coupling,
            or up to 64, rounded up to a power of two. "auto" chooses on held-out time.
        covariates: known signals that may drive any node, with a row per time and a column each,
            or a list of such tables, one per trial. Row t acts on the spins at t + 1.
        prior: the standard deviation of the Gaussian prior on a link's coupling. "auto" chooses
            among 3, 1, 0.3, 0.1 and 0.03 on held-out time.
        seed: fixes the shifts of the control, and the nodes on which settings are chosen.
        progress: whether a fit longer than a few seconds shows its progress.

    Returns:
        A `Reconstruction`, with `.graph`, `.stderr`, `.model` and `.status`. A status other than
        "controlled" also gives a warning.

    >>> random = np.random.default_rng(0)
    >>> spins = random.random((2000, 3)) < 0.5
    >>> spins[1:, 2] = spins[:-1, 0] ^ (random.random(1999) < 0.2)
    >>> found = js.reconstruct(js.Raster(spins, labels=["a", "b", "c"]))
    >>> found.table()["source"], found.table()["target"], found.status.name
    (['a'], ['c'], 'controlled')
    """
    raster = as_raster(raster)
    checks.real("fdr", fdr, checks.UNIT)
    if not 0 < (fdr := float(fdr)) < 1:
        raise ValueError(f"fdr must lie strictly between 0 and 1, got {fdr:g}")
    depth, fixed_prior = _depth(history), _prior(prior)
    signals = as_covariates(covariates, raster)
    random = np.random.default_rng(checks.integer("seed", seed))
    terms = num_terms(LONGEST if depth is None else depth)
    memory = raster.spins.size * (14.0 + 3 * terms)
    job = f"reconstructing {raster.size:,} nodes from {raster.steps:,} steps"
    limits.require(limits.Cost(0, memory), job, "Use fewer steps or nodes.")

    spread = np.where(np.ptp(signals, axis=1) > 0, signals.std(1), np.inf)
    standard = (signals - signals.mean(1, keepdims=True)) / spread[:, None]
    design = Design(np.ascontiguousarray(raster.spins.T), raster.age, standard, terms, random)
    nodes = np.flatnonzero(design.outcomes.any(1) & (design.variances > 0))
    if not nodes.size:
        raise ValueError("no node of the raster is seen to change, so there is nothing to infer")
    _report_twins(design, raster, nodes)

    quiet = not checks.flag("progress", progress)
    options: dict[str, Any] = {"delay": _QUIET_SECONDS, "leave": False, "disable": quiet}
    layout = "reconstruct: {desc}, {n:,} batches [{elapsed}{postfix}]"
    with tqdm(desc="choosing settings", bar_format=layout, **options) as bar:
        design.on_batch = bar.update

        def report(links: int) -> None:
            bar.set_postfix_str(f"{links:,} links", refresh=False)

        choice = validation.choose(design, nodes, fdr, depth, fixed_prior, random, report)
        if choice.settings.history:
            design.add_history(np.arange(raster.size))
        regression = Regression(design, choice.settings)
        bar.set_description_str("finding links", refresh=False)
        fits = regression.unlinked(np.arange(raster.size))
        found = search.search(regression, fits[nodes], fdr, report)
        fits[nodes] = found.fits

        bar.set_description_str("checking", refresh=False)
        shifted_links = controls.shifted_links(regression, fits[nodes], found.threshold)
        common_input = controls.move_together(regression, fits, random)
        fits = _final_fits(regression, fits, raster)

    links = regression.links(fits)[0].size
    status = Status.first(
        _OUTCOMES,
        not_converged=not (found.settled and np.isfinite(fits.accuracy).all()),
        shifted_links=controls.too_many(shifted_links, fdr * max(links, 1)),
        common_input=common_input,
    )
    if status.name != "controlled":
        checks.warn(_OUTCOMES[status.name])
    return Reconstruction(
        **_estimates(regression, fits, raster, spread),
        covariate_means=_on_device(signals.mean(1)),
        status=status,
        fdr=fdr,
        threshold=found.threshold,
        shifted_links=shifted_links,
        history=choice.settings.history,
        prior=choice.settings.prior,
        history_prior=choice.settings.history_prior,
        held_out=choice.held_out,
        held_out_unlinked=choice.held_out_unlinked,
        steps=raster.steps,
    )


def _depth(history: Any) -> int | None:
    """The steps of history, or None to choose them."""
    if isinstance(history, str):
        checks.choice("history, unless it is a number of steps,", history, ["auto"])
        return None
    if history is None or isinstance(history, bool):
        return LONGEST if history else 0
    terms = num_terms(checks.integer("history", history, 0, LONGEST))
    return 2**terms if terms else 0


def _prior(prior: Any) -> float | None:
    """The standard deviation of the prior, or None to choose it."""
    if isinstance(prior, str):
        checks.choice("prior, unless it is a standard deviation,", prior, ["auto"])
        return None
    checks.real("prior", prior, checks.Domain(1e-3, 10))
    return float(prior)


def _report_twins(design: Design, raster: Raster, nodes: np.ndarray) -> None:
    first: dict[bytes, int] = {}
    twins = []
    # Two nodes with a spike or two may agree by chance.
    for node in nodes[design.variances[nodes] * raster.steps > 12]:
        series = design.spins[node]
        twin = first.setdefault(min(series.tobytes(), (-series).tobytes()), node)
        if twin != node:
            twins.append((raster.labels[twin], raster.labels[node]))
    if twins:
        checks.warn(
            f"{len(twins)} node(s) copy or mirror another at every step, so a link from one may "
            f"belong to the other: {Labels(twins)}"
        )


def _final_fits(regression: Regression, fits: Fits, raster: Raster) -> Fits:
    """The fits to full precision, from the updates whose inputs were all recorded.

    A missing input stands at its mean during the search, which would bias the couplings.
    """
    design, rough = regression.design, np.flatnonzero(fits.accuracy > _ACCURACY)
    if not design.spins.all():
        rough = fits.nodes
        complete = design.spins != 0
        for sources in fits.rows[:, regression.own :].T:
            complete[sources != EMPTY] &= design.spins[sources[sources != EMPTY]] != 0
        seen = design.outcomes != 0
        scarce = (complete & seen).sum(1) < np.minimum(0.1 * seen.sum(1), 100)
        if scarce.any():
            names = Labels(raster.labels[node] for node in np.flatnonzero(scarce).tolist())
            checks.warn(
                f"the inputs of {len(names)} node(s) are rarely all recorded at once, so missing "
                f"ones stand at their means, which biases those couplings towards zero: {names}"
            )
        design = design.restricted(complete | scarce[:, None])
    fits[rough] = Regression(design, regression.settings).refit(fits[rough], regression, _ACCURACY)
    # The most probable field of a silent node would make its first spike all but impossible.
    constant = np.flatnonzero(design.variances == 0)
    fits.weights[constant] = regression.rates_alone(constant, fits.weights.shape[1])
    return fits


def _estimates(
    regression: Regression, fits: Fits, raster: Raster, spread: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Reconstruction` that come from the weights."""
    design, own = regression.design, regression.own
    common, errors = design.common, np.sqrt(fits.variances)
    targets, slots = regression.links(fits)
    sources, couplings = fits.rows[targets, slots], fits.weights[targets, common + slots]
    self_couplings, means = fits.weights[:, common], design.means
    inflow = np.bincount(targets, couplings * means[sources], raster.size) + self_couplings * means
    informed = design.outcomes.any(1) & (design.variances > 0)
    arrays = {
        "stderr": errors[targets, common + slots],
        "self_stderr": np.where(informed, errors[:, common], np.inf),
        "fields": fits.weights[:, 0] - inflow,
        "mean_fields": fits.weights[:, 0],
        "mean_field_stderr": np.where(informed, errors[:, 0], np.inf),
        "means": means,
        "history_couplings": fits.weights[:, common + 1 : common + own],
        "history_means": design.centres[fits.rows[:, 1:own]] - UNIT,
        "covariate_couplings": fits.weights[:, 1:common] / spread,
        "covariate_stderr": np.where(spread < np.inf, errors[:, 1:common] / spread, np.inf),
    }
    graph = Graph(sources, targets, couplings, raster.size, raster.labels, self_couplings)
    return {"graph": graph} | {name: _on_device(value) for name, value in arrays.items()}


def _on_device(value: np.ndarray) -> jax.Array:
    return jax.device_put(value.astype(checks.working_float()))
