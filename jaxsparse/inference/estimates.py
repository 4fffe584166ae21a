"""The result of a fit: its numbers, its findings in words, and its display."""

import html
import math
import textwrap

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record, Status, has_values
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.likelihood import Data
from jaxsparse.inference.objectives import Assessment
from jaxsparse.inference.optimization.intervals import Curvature, Region, Uncertainty
from jaxsparse.inference.optimization.restarts import Optima
from jaxsparse.inference.optimization.space import unpack
from jaxsparse.methods import Method
from jaxsparse.model import Model

_MOST_ROUNDING = 0.25
_OUTCOMES = (
    "not_converged",
    "poor_fit",
    "unidentified",
    "no_errors",
    "ambiguous",
    "nonlinear",
    "imprecise",
    "boundary",
    "converged",
)


class Fit(Record):
    """Estimates with their errors, and how well the model then describes the data.

    Attributes:
        model: the model at the estimates.
        estimates: the free parameters, by name.
        stderr: their standard errors. They are inf for a parameter that the data do not
            determine, and NaN if the data cannot measure their own noise.
        intervals: confidence intervals at `level`, with the two ends on the first axis.
        covariance: of the estimates, in the order of `labels`.
        dof: the degrees of freedom of the errors, for Student's t; inf if they are known exactly.
        log_likelihood: its value at the estimates.
        chi_square: the goodness of fit, which is near `chi_square_dof` if the model holds.
        p_value: the chance of a fit this bad if the model holds; NaN if nothing is left to test.
        prediction: the fitted m(t), to set beside `data.mean` and `data.stderr`.
        data: what was fitted.
        status: the most serious finding as its name, and all of them as its message.
        converged: whether an optimum was reached.
        free: the names of the free parameters.
        labels: a name for each of their entries, such as "theta[2]".
        likelihood: "paths", the composite "sublattices" or "pairs", or "gaussian".
        method: the approximation for m(t), if any.
        evaluations: how often the theory and its Jacobian were computed.
    """

    model: Model
    estimates: dict[str, Float[Array, "..."]]
    stderr: dict[str, Float[Array, "..."]]
    intervals: dict[str, Float[Array, "2 ..."]]
    covariance: Float[Array, "label label"]
    dof: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    chi_square: Float[Array, ""]
    chi_square_dof: Float[Array, ""]
    p_value: Float[Array, ""]
    prediction: Float[Array, "time ..."]
    data: Data
    status: Status
    method: Method | None
    converged: bool = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)
    level: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)

    @property
    def exact(self) -> bool:
        """False if the theory was approximated. A composite likelihood is of exact laws."""
        return self.method is None or self.method.exact

    def _table(self) -> list[tuple[str, ...]]:
        def flat(values: dict[str, Array], rows: int) -> np.ndarray:
            return np.hstack([np.asarray(values[name]).reshape(rows, -1) for name in self.free])

        numbers = np.vstack(
            [flat(self.estimates, 1), flat(self.stderr, 1), flat(self.intervals, 2)]
        )
        table: list[tuple[str, ...]]
        table = [("parameter", "estimate", "stderr", f"{100 * self.level:g}% interval")]
        for label, column in zip(self.labels, numbers.T, strict=True):
            error = column[1]
            style = f".{max(1 - math.floor(math.log10(error)), 1)}f" if 0 < error < 1e3 else ".4g"
            estimate, error, low, high = (format(number, style) for number in column)
            table.append((label, estimate, error, f"[{low}, {high}]"))
        return table

    def _title(self) -> str:
        rows = self.data.spins if isinstance(self.data, Trajectories) else self.data.runs
        what = "paths" if isinstance(self.data, Trajectories) else "magnetization runs"
        return f"Fit to {len(rows):,} {what} of {self.data.steps} steps"

    def _footer(self) -> list[str]:
        test = "not testable" if np.isnan(self.p_value) else f"p = {float(self.p_value):.2g}"
        if not np.isnan(self.chi_square):
            statistic, dof = float(self.chi_square), float(self.chi_square_dof)
            test = f"chi-square {statistic:.1f} on {dof:.1f} degrees of freedom, {test}"
        return [f"Goodness of fit: {test}", f"Status: {self.status}"]

    def __repr__(self) -> str:
        if not has_values(self):
            return super().__repr__()
        table = self._table()
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table
        ]
        footer = [textwrap.fill(line, 96, subsequent_indent="  ") for line in self._footer()]
        return "\n".join([self._title(), *lines, *footer])

    def _repr_html_(self) -> str:
        if not has_values(self):
            return super()._repr_html_()
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row) + "</tr>"
            for index, row in enumerate(self._table())
            for tag in ["td" if index else "th"]
        )
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<b>{self._title()}</b><table>{rows}</table><p>{footer}</p>"


def fit_of(
    optima: Optima, summary: Uncertainty, data: Data, method: Method | None, level: float
) -> Fit:
    """The result of a finished search."""
    space, x = optima.space, optima.best.point.x
    curvature, assessment, covariance, region = summary

    def by_name(values: np.ndarray) -> dict[str, Array]:
        return {name: on_device(part.T) for name, part in unpack(space.shapes, values.T).items()}

    return Fit(
        model=optima.model.replace(by_name(x)),
        estimates=by_name(x),
        stderr=by_name(np.sqrt(covariance.diagonal())),
        intervals=by_name(region.ends),
        covariance=on_device(covariance),
        dof=on_device(assessment.dof),
        log_likelihood=on_device(assessment.log_likelihood),
        chi_square=on_device(assessment.goodness.statistic),
        chi_square_dof=on_device(assessment.goodness.dof),
        p_value=on_device(assessment.goodness.p_value),
        prediction=on_device(assessment.magnetization),
        data=data,
        status=_status(optima, curvature, assessment, region),
        method=method,
        converged=bool(optima.best.converged),
        free=space.names,
        labels=space.labels,
        likelihood=optima.objective.kind,
        level=level,
        evaluations=optima.evaluations,
    )


def _status(optima: Optima, curvature: Curvature, assessment: Assessment, region: Region) -> Status:
    """Every finding, named after the most serious."""
    space, best = optima.space, optima.best
    labels, x = np.array(space.labels), best.point.x

    def listed(values: np.ndarray, chosen: np.ndarray) -> str:
        pairs = zip(labels[chosen], values[chosen], strict=True)
        return ", ".join(f"{label} = {value:.4g}" for label, value in pairs)

    remedy = optima.obstacle or "Raise max_steps, or start elsewhere."
    rival = x if region.rival is None else region.rival
    on_edge = space.on_edge(x) & ~curvature.flat
    # In the order of `_OUTCOMES`: whether each applies, and its sentence.
    findings = {
        "not_converged": (
            not best.converged,
            f"The search stopped short of an optimum, so these are not estimates. {remedy}",
        ),
        "poor_fit": (
            assessment.goodness.rejects,
            f"The goodness of fit rejects the model (p = {assessment.goodness.p_value:.2g}), so "
            "the error bars do not apply.",
        ),
        "unidentified": (curvature.flat.any(), _unidentified(labels, curvature)),
        "no_errors": (
            assessment.variability is None,
            "Error bars need two or more independent runs that differ.",
        ),
        "ambiguous": (
            region.rival is not None,
            f"Another optimum fits about as well, at {listed(rival, ~curvature.flat)}; the "
            "intervals span both.",
        ),
        "nonlinear": (
            region.stretched.any(),
            f"For {', '.join(labels[region.stretched])} the standard error understates the "
            "uncertainty: quote the interval.",
        ),
        "imprecise": (
            assessment.rounding > _MOST_ROUNDING,
            "Rounding errors may be as large as the error bars; use float64 (jax_enable_x64).",
        ),
        "boundary": (
            on_edge.any(),
            f"The optimum is on the boundary at {listed(x, on_edge)}: quote the one-sided "
            "interval.",
        ),
    }
    found = {name: text for name, (applies, text) in findings.items() if applies}
    found = found or {"converged": "An optimum was found."}

    message = " ".join([*found.values(), *optima.objective.notes])
    code = _OUTCOMES.index(next(iter(found)))
    outcomes = tuple((name, message if i == code else "") for i, name in enumerate(_OUTCOMES))
    return Status(on_device(code, np.int32), outcomes)


def _unidentified(labels: np.ndarray, curvature: Curvature) -> str:
    parts = []
    if (tied := curvature.flat & ~curvature.inert).any():
        parts.append(f"cannot separate {', '.join(labels[tied])}")
    if curvature.inert.any():
        parts.append(f"are insensitive to {', '.join(labels[curvature.inert])} at the optimum")
    return f"The data {' and '.join(parts)}: no finite error bar exists. Free fewer parameters."
