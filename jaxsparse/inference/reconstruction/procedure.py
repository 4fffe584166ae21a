"""`reconstruct`: choose the settings, find the links, and check whether to believe them."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsparse._base import checks, limits
from jaxsparse._base.arrays import on_device
from jaxsparse._base.progress import progress_bar
from jaxsparse.graphs import Graph
from jaxsparse.graphs.labels import Labels
from jaxsparse.inference.reconstruction import (
    delayed_search,
    persistence,
    search,
    validation,
    verdict,
)
from jaxsparse.inference.reconstruction.covariates import as_covariates
from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.history import LONGEST, UNIT, num_terms
from jaxsparse.inference.reconstruction.raster import Raster, as_raster
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.result import Reconstruction
from jaxsparse.inference.reconstruction.tiled import TiledDesign
from jaxsparse.inference.reconstruction.windows import LagWindow, starting_at

_ACCURACY = 0.01
"""The longest last Newton step. The error that remains is about its square."""
_LONGEST_DELAY = 1000


def reconstruct(
    raster: object,
    fdr: float = 0.05,
    history: int | str | None = "auto",
    covariates: object = None,
    *,
    delays: int | None = None,
    prior: float | str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> Reconstruction:
    """Infer the links, couplings and fields behind a recording of every spin.

    Each node is a logistic regression on the spins one step before:

        P(sigma_i(t + 1) = 1) = (1 + tanh h_i(t)) / 2,
        h_i(t) = theta_i + sum_j J_ij sigma_j(t) + its own history + covariates.

    A link is kept if its likelihood ratio, given the node's other inputs, passes the threshold of
    Benjamini and Hochberg. With `delays`, a link acts on its source's spins at a few earlier
    steps, and must also stand out in time from the fluctuations that its two nodes share.

    Args:
        raster: a `Raster`, or a table that makes one.
        fdr: the expected share of false links among those found.
        history: how many steps of a node's own past enter its field: 0 for only the self-coupling,
            or up to 64, rounded up to a power of two. "auto" chooses on held-out time.
        covariates: known signals that may drive any node, with a row per time and a column each,
            or a list of such tables, one per trial. Row t acts on the spins at t + 1.
        delays: the longest delay of a link, in steps. Use it for spikes, in bins of 1 or 2 ms. By
            default every link acts after one step.
        prior: the standard deviation of the Gaussian prior on a link's coupling. "auto" chooses
            among 3, 1, 0.3, 0.1 and 0.03 on held-out time.
        seed: fixes the shifts of the control, and the nodes on which settings are chosen.
        progress: whether a fit longer than a few seconds shows its progress.

    Returns:
        A `Reconstruction`, with `.graph`, `.stderr`, `.delays`, `.model` and `.status`. A status
        other than "controlled" also gives a warning.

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
    windows = _windows(delays, raster)
    signals = as_covariates(covariates, raster)
    random = np.random.default_rng(checks.integer("seed", seed))
    checks.flag("progress", progress)

    # A covariate that never varies gets an infinite spread, and so an input of zero.
    spread = np.where(np.ptp(signals, axis=1) > 0, signals.std(1), np.inf)
    standard = (signals - signals.mean(1, keepdims=True)) / spread[:, None]
    design = _design(raster, standard, depth, windows, random)
    nodes = np.flatnonzero(design.changing)

    layout = "reconstruct: {desc}, {n:,} batches [{elapsed}{postfix}]"
    with progress_bar("choosing settings", wanted=progress, layout=layout) as bar:
        design.on_batch = bar.update
        find_links = _link_search(
            windows, fdr, lambda links: bar.set_postfix_str(f"{links:,} links", refresh=False)
        )
        sample = np.sort(random.permutation(nodes)[: _sample_size(raster, windows)])
        choice = validation.choose(design, sample, depth, fixed_prior, find_links)

        bar.set_description_str("finding links", refresh=False)
        if choice.settings.history:
            design.add_history(np.arange(raster.size))
        regression = Regression(design, choice.settings)
        fits = regression.unlinked(np.arange(raster.size))
        found = find_links(regression, fits[nodes], search.MOST_ROUNDS)
        fits[nodes] = found.fits

        bar.set_description_str("checking", refresh=False)
        checked = verdict.check(regression, fits, fdr, found.threshold, windows, random)
        fits = _final_fits(regression, fits, raster)

    converged = found.settled and bool(np.isfinite(fits.accuracy).all())
    status = verdict.status(checked, converged, has_delays=bool(windows))
    if status.name != "controlled":
        checks.warn(dict(status.outcomes)[status.name])
    return Reconstruction(
        graph=_graph(regression, fits, raster),
        **_estimates(regression, fits, spread),
        covariate_means=on_device(signals.mean(1)),
        status=status,
        fdr=fdr,
        threshold=found.threshold,
        shifted_links=checked.shifted_links,
        history=choice.settings.history,
        prior=choice.settings.prior,
        history_prior=choice.settings.history_prior,
        held_out=choice.held_out,
        held_out_unlinked=choice.held_out_unlinked,
        steps=raster.steps,
        max_delay=windows[-1].delay if windows else None,
        false_share=checked.false_share,
    )


def _windows(delays: int | None, raster: Raster) -> list[LagWindow] | None:
    """The lags at which a link may act, or None for one step later."""
    if delays is None:
        return None
    longest = checks.integer("delays", delays, 1, _LONGEST_DELAY)
    # The lag after a link's own is the least that it must stand out from.
    if max(raster.lengths) < longest + 2:
        raise ValueError(
            f"delays of up to {longest} steps need a trial of at least {longest + 2}, but the "
            f"longest has {max(raster.lengths)}"
        )
    return starting_at(range(1, longest + 1))


def _design(
    raster: Raster,
    covariates: np.ndarray,
    depth: int | None,
    windows: Sequence[LagWindow] | None,
    random: np.random.Generator,
) -> Design:
    terms = num_terms(LONGEST if depth is None else depth)
    # Bytes per node and step. The search with delays also holds about eight numbers per pair.
    memory = raster.spins.size * (14.0 + 3 * terms)
    if windows:
        memory = raster.spins.size * (14.0 + terms) + 64.0 * raster.size**2
    job = f"reconstructing {raster.size:,} nodes from {raster.steps:,} steps"
    limits.require(limits.Cost(0, memory), job, "Use fewer steps or nodes.")

    kind = Design if windows else TiledDesign
    design = kind(np.ascontiguousarray(raster.spins.T), raster.age, covariates, terms, random)
    if not design.changing.any():
        raise ValueError("no node of the raster is seen to change, so there is nothing to infer")
    _report_twins(design, raster)
    return design


def _link_search(
    windows: Sequence[LagWindow] | None, fdr: float, report: Callable[[int], None]
) -> validation.LinkSearch:
    chosen = functools.partial(delayed_search.search, windows) if windows else search.search
    return lambda regression, fits, rounds: chosen(regression, fits, fdr, report, rounds)


def _sample_size(raster: Raster, windows: Sequence[LagWindow] | None) -> int:
    """The number of nodes on which the settings are chosen."""
    if windows and raster.steps > 50_000:
        return 8  # Short bins make long records, on which each trial of a setting is slow.
    return max(64, 300_000 // raster.steps)  # More where short records make each node say little.


def _depth(history: object) -> int | None:
    """The steps of history, or None to choose them."""
    if isinstance(history, str):
        checks.choice("history, unless it is a number of steps,", history, ["auto"])
        return None
    if history is None or isinstance(history, bool):
        return LONGEST if history else 0
    terms = num_terms(checks.integer("history", history, 0, LONGEST))
    return 2**terms if terms else 0


def _prior(prior: float | str) -> float | None:
    """The standard deviation of the prior, or None to choose it."""
    if isinstance(prior, str):
        checks.choice("prior, unless it is a standard deviation,", prior, ["auto"])
        return None
    checks.real("prior", prior, checks.Domain(1e-3, 10))
    return float(prior)


def _report_twins(design: Design, raster: Raster) -> None:
    first: dict[bytes, int] = {}
    twins = []
    # Two nodes with a spike or two may agree by chance.
    for node in np.flatnonzero(design.changing & (design.variances * raster.steps > 12)).tolist():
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
        for target, slot in zip(*regression.links(fits), strict=True):
            complete[target] &= design.coded(fits.rows[target, slot]).codes != 0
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
    return persistence.shared(regression.design, fits)


def _graph(regression: Regression, fits: Fits, raster: Raster) -> Graph:
    common = regression.design.common
    targets, slots = regression.links(fits)
    sources, couplings = (
        fits.rows[targets, slots] % raster.size,
        fits.weights[targets, common + slots],
    )
    return Graph(sources, targets, couplings, raster.size, raster.labels, fits.weights[:, common])


def _estimates(regression: Regression, fits: Fits, spread: np.ndarray) -> dict[str, jax.Array]:
    """The arrays of a `Reconstruction` that come from the weights."""
    design, own = regression.design, regression.own
    common, means, errors = design.common, design.means, np.sqrt(fits.variances)
    targets, slots = regression.links(fits)
    rows, couplings = fits.rows[targets, slots], fits.weights[targets, common + slots]
    delays, durations = np.reshape([design.window(row) for row in rows.tolist()], (-1, 2)).T

    # The weights belong to centred inputs, so theta is the mean field less what the spins add.
    from_links = np.bincount(
        targets, couplings * durations * means[rows % design.size], design.size
    )
    inflow = from_links + fits.weights[:, common] * means
    arrays = {
        "stderr": errors[targets, common + slots],
        "self_stderr": np.where(design.changing, errors[:, common], np.inf),
        "fields": fits.weights[:, 0] - inflow,
        "mean_fields": fits.weights[:, 0],
        "mean_field_stderr": np.where(design.changing, errors[:, 0], np.inf),
        "means": means,
        "history_couplings": fits.weights[:, common + 1 : common + own],
        "history_means": design.centres[fits.rows[:, 1:own]] - UNIT,
        "covariate_couplings": fits.weights[:, 1:common] / spread,
        "covariate_stderr": np.where(spread < np.inf, errors[:, 1:common] / spread, np.inf),
    }
    lags = {"delays": on_device(delays, np.int32), "durations": on_device(durations, np.int32)}
    return {name: on_device(value) for name, value in arrays.items()} | lags
