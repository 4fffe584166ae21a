"""The network that `reconstruct` found: its summary, its table of links and its predictions."""

import csv
import html
import io
import os
import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsparse._base import archive, checks
from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record, Status, has_values
from jaxsparse.graphs import Graph
from jaxsparse.inference.reconstruction import history
from jaxsparse.inference.reconstruction.covariates import as_covariates
from jaxsparse.inference.reconstruction.raster import aligned_spins, as_raster
from jaxsparse.inference.reconstruction.windows import LagWindow, coded_counts
from jaxsparse.model import Model

if TYPE_CHECKING:
    import pandas

_BLOCK = 1 << 22
"""How many updates `log_likelihood` holds at once."""


class Reconstruction(Record):
    """The result of `reconstruct`. `print` it for a summary.

    Attributes:
        graph: the links found. Its `couplings` and `self_couplings` are beta J.
        stderr, self_stderr: their standard errors, per link and per node. A node that never
            changes has infinite ones.
        delays, durations: each link's coupling acts at `durations` successive lags, of which
            `delays` is the first. Both are 1 unless `reconstruct` was given `delays`.
        max_delay: that argument, or None.
        fields: theta for each node, with its history terms and the covariates at their means.
        mean_fields, mean_field_stderr: theta + sum of J <sigma>, and its error. `fields` has no
            error of its own, because each missed link shifts it.
        means: each node's mean spin <sigma> in the data.
        history: the steps of each node's own past that were used, or 0.
        history_couplings, history_means: the weight and the mean of each history term.
        covariate_couplings, covariate_stderr, covariate_means: the field per unit of each
            covariate, its error, and the covariate's mean.
        prior, history_prior: the standard deviations of the priors on links and on history terms.
        fdr, threshold: the false discovery rate asked for, and the likelihood ratio that it set.
        shifted_links: how many links from time-shifted series passed that threshold. All are
            false, so they should be about `fdr` times the links found, or fewer.
        held_out, held_out_unlinked: the log-likelihood per update of the last fifth of the
            recording, for a sample of nodes fitted on the rest, with and without links.
        status: "controlled", or why the error control cannot be trusted: "shifted_links",
            "common_input", "longer_lags" or "not_converged".
        false_share: a rough estimate of the share of false links if a check failed, or None.
        steps: the length of the recording.
    """

    graph: Graph
    stderr: Float[Array, " links"]
    self_stderr: Float[Array, " size"]
    fields: Float[Array, " size"]
    mean_fields: Float[Array, " size"]
    mean_field_stderr: Float[Array, " size"]
    means: Float[Array, " size"]
    history_couplings: Float[Array, "size terms"]
    history_means: Float[Array, "size terms"]
    covariate_couplings: Float[Array, "size covariates"]
    covariate_stderr: Float[Array, "size covariates"]
    covariate_means: Float[Array, " covariates"]
    status: Status
    fdr: float = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    shifted_links: int = eqx.field(static=True)
    history: int = eqx.field(static=True)
    prior: float = eqx.field(static=True)
    history_prior: float = eqx.field(static=True)
    held_out: float = eqx.field(static=True)
    held_out_unlinked: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    # A result without these has links that act after one step.
    delays: Int[Array, " links"] = None  # type: ignore[assignment]
    durations: Int[Array, " links"] = None  # type: ignore[assignment]
    max_delay: int | None = eqx.field(static=True, default=None)
    false_share: float | None = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        for name in ("delays", "durations"):
            if getattr(self, name) is None:
                setattr(self, name, on_device(np.ones(self.graph.num_links), np.int32))

    @property
    def model(self) -> Model:
        """The model for `simulate(key, found.model, steps, graph=found.graph)`.

        It has beta = 1, `normalize=False`, `fields` as theta and `means` as m0. It leaves out
        history terms and covariates. It cannot hold delays either, and warns if there are any.
        """
        graph, further_lags = self.graph, np.asarray(self.durations) - 1
        if self.has_delays:
            checks.warn(
                "a model has no delays, so every link of this one acts once, after one step, and "
                "its dynamics are not those that were fitted"
            )
        at_means = (
            further_lags * np.asarray(graph.couplings) * np.asarray(self.means)[graph.sources]
        )
        theta = np.asarray(self.fields) + np.bincount(graph.targets, at_means, graph.size)
        return Model.from_graph(graph, beta=1.0, theta=theta[None], m0=self.means, normalize=False)

    @property
    def has_delays(self) -> bool:
        """Whether any link acts at another lag than 1."""
        return bool(np.any(np.asarray(self.delays) * np.asarray(self.durations) > 1))

    def log_likelihood(self, raster: object, covariates: object = None) -> float:
        """The mean log-probability, in nats, of the spin updates of another recording.

        It uses the whole fit, with delays, history terms and covariates. Nodes are matched by
        label. Missing outcomes are skipped, and a missing input stands at its mean.
        """
        raster = as_raster(raster)
        spins, age = aligned_spins(raster, self.graph.labels), raster.age
        signals = as_covariates(covariates, raster)
        if len(signals) != self.covariate_means.size:
            raise ValueError(
                f"the fit has {self.covariate_means.size} covariate(s), so log_likelihood needs as "
                f"many for this raster, got {len(signals)}"
            )
        reach = int(np.max(np.add(self.delays, self.durations), initial=history.LONGEST))
        total, count, length = 0.0, 0, max(_BLOCK // len(spins), 4 * reach)
        for start in range(0, raster.steps - 1, length):
            lead, stop = min(start, reach), min(start + length, raster.steps - 1)
            times = slice(start - lead, stop)
            fields = self._fields(spins[:, times], age[times], signals[:, times])[:, lead:]
            outcomes = spins[:, start + 1 : stop + 1] * (age[start + 1 : stop + 1] > 0)
            total -= np.logaddexp(0, -2 * outcomes * fields)[outcomes != 0].sum()
            count += int(np.count_nonzero(outcomes))
        if not count:
            raise ValueError("the raster has no recorded update: all its outcomes are missing")
        return float(total / count)

    def _fields(self, spins: np.ndarray, age: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """h for each node and time."""

        def column(values: ArrayLike | None) -> np.ndarray:
            return np.asarray(values, float)[:, None]

        own = np.where(spins == 0, column(self.means), spins)
        fields = column(self.fields) + column(self.graph.self_couplings) * own
        fields += self._from_links(spins, age)
        fields += np.asarray(self.covariate_couplings) @ (signals - column(self.covariate_means))
        weights, means = np.asarray(self.history_couplings).T, np.asarray(self.history_means).T
        for term, counts in enumerate(history.counts(spins, age, len(weights))):
            values = history.UNIT * history.UNITS[counts]
            fields += column(weights[term]) * (values - column(means[term]))
        return fields

    def _from_links(self, spins: np.ndarray, age: np.ndarray) -> np.ndarray:
        """The links' part of h. Those with the same source and window share their input."""
        graph, means = self.graph, np.asarray(self.means, float)
        kinds = np.column_stack([graph.sources, self.delays, self.durations])
        kinds, kind_of_link = np.unique(kinds, axis=0, return_inverse=True)
        inputs = np.empty((len(kinds), spins.shape[1]))
        for row, (source, delay, duration) in zip(inputs, kinds.tolist(), strict=True):
            codes = coded_counts(spins[source], age, LagWindow(delay, duration))
            row[:] = np.where(codes == 0, duration * means[source], 2 * (codes - 1) - duration)
        links = np.asarray(graph.couplings, float), (graph.targets, kind_of_link.ravel())
        return scipy.sparse.csr_array(links, shape=(graph.size, len(kinds))) @ inputs

    def table(self, self_links: bool = False) -> dict[str, Any]:
        """The columns source, target, coupling and stderr, ready for `pandas.DataFrame`.

        There is a row per link, in the graph's order. `self_links` adds one per node after them.
        If `reconstruct` was given `delays`, the columns delay and duration follow.
        """
        graph, nodes = self.graph, np.arange(self.graph.size)
        # For each column, its values for the links and for the self-links.
        parts: dict[str, tuple] = {
            "source": (graph.sources, nodes),
            "target": (graph.targets, nodes),
            "coupling": (graph.couplings, graph.self_couplings),
            "stderr": (self.stderr, self.self_stderr),
        }
        if self.max_delay:
            ones = np.ones_like(nodes)
            parts |= {"delay": (self.delays, ones), "duration": (self.durations, ones)}
        used = 2 if checks.flag("self_links", self_links) else 1
        columns = {name: np.concatenate(both[:used]) for name, both in parts.items()}
        ends = {end: [graph.labels[node] for node in columns[end]] for end in ("source", "target")}
        return columns | ends

    def to_pandas(self, self_links: bool = False) -> "pandas.DataFrame":
        """`table` as a `pandas.DataFrame`."""
        import pandas

        return pandas.DataFrame(self.table(self_links))

    def to_csv(self, path: str | os.PathLike, self_links: bool = False) -> None:
        """Write `table` in UTF-8, as an edge list that `read_graph` reads back.

        Names are quoted. One that a spreadsheet would run as a formula also gets apostrophes
        around it, which `read_graph` removes. An existing file is replaced only by a complete one.
        """
        table = self.table(self_links)
        names = [map(_as_text, table[end]) for end in ("source", "target")]
        numbers = [column.tolist() for column in list(table.values())[2:]]
        text = io.StringIO()
        text.write(",".join(table) + "\n")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows(zip(*names, *numbers, strict=True))
        with archive.replacing(path) as file:
            file.write(text.getvalue().encode())

    def summary(self) -> str:
        """What was found, under which settings, and whether to believe it."""
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{name:<15}", subsequent_indent=" " * 15)
            for name, text in self._findings().items()
        )

    def _findings(self) -> dict[str, str]:
        graph, links = self.graph, self.graph.num_links
        couplings, stderr = np.asarray(graph.couplings), np.asarray(self.stderr)
        rows = {
            "data": f"{graph.size:,} nodes, {self.steps:,} steps",
            "links": f"{links:,} at a false discovery rate of {100 * self.fdr:g}%",
            "shifted copy": f"{self.shifted_links:,} links, where chance allows about "
            f"{self.fdr * max(links, 1):,.1f}",
        }
        if links and self.false_share is not None:
            rows["false links"] = (
                f"roughly {self.false_share:.0%}, or {self.false_share * links:,.0f} of them, "
                "cannot be told from chance or from the effects of unrecorded input"
            )
        if self.max_delay:
            rows["delays"] = self._delays_found()
        if links:
            rows["couplings"] = (
                f"{np.sum(couplings > 0):,} positive, {np.sum(couplings < 0):,} negative; median "
                f"size {np.median(abs(couplings)):.3g}, median error {np.median(stderr):.2g}"
            )
        rows["prior"] = f"standard deviation {self.prior:g}"
        if links and (shrinkage := np.median(stderr / self.prior) ** 2) > 0.05:
            rows["prior"] += f", which pulls a typical coupling {shrinkage:.0%} towards zero"
        rows["history"] = "none"
        if self.history:
            rows["history"] = f"{self.history} steps; .model leaves out these history terms"
        if self.covariate_means.size:
            rows["covariates"] = f"{self.covariate_means.size}; .model holds them at their means"
        rows["held out"] = (
            f"{self.held_out:.4g} nats per update, against {self.held_out_unlinked:.4g} without "
            "links, for a sample of nodes"
        )
        return rows | {"status": str(self.status)}

    def _delays_found(self) -> str:
        allowed = f"up to {self.max_delay} steps allowed"
        if not self.graph.num_links:
            return allowed
        low, median, high = np.percentile(self.delays, [0, 50, 100])
        return f"{low:g} to {high:g} steps, median {median:g}, of {allowed}; .model leaves them out"

    def __repr__(self) -> str:
        if not has_values(self):
            return super().__repr__()
        return "Reconstruction\n" + textwrap.indent(self.summary(), "  ")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _as_text(label: Hashable) -> int | float | str:
    if isinstance(label, int | float):
        return label
    text = str(label)
    return f"'{text}'" if text.lstrip().startswith(("=", "+", "-", "@")) else text
