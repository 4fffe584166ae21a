"""Put what a fit found into words."""

import numpy as np

from jaxsparse._base.records import Status
from jaxsparse.inference import tables
from jaxsparse.inference.curvature import Curvature
from jaxsparse.inference.intervals import Region
from jaxsparse.inference.objectives import Assessment
from jaxsparse.inference.search import Search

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


def status(search: Search, shape: Curvature, assessment: Assessment, region: Region) -> Status:
    """Every finding, named after the most serious."""
    space, best = search.space, search.best
    labels, x = np.array(space.labels), best.point.x

    def listed(values: np.ndarray, chosen: np.ndarray) -> str:
        return ", ".join(
            f"{a} = {b:.4g}" for a, b in zip(labels[chosen], values[chosen], strict=True)
        )

    found = {}
    if not best.converged:
        remedy = search.obstacle or "Raise max_steps, or start elsewhere."
        found["not_converged"] = (
            f"The search stopped short of an optimum, so these are not estimates. {remedy}"
        )
    if assessment.goodness.rejects:
        found["poor_fit"] = (
            f"The goodness of fit rejects the model (p = {assessment.goodness.p_value:.2g}), so "
            "the error bars do not apply."
        )
    if shape.flat.any():
        parts = []
        if (tied := shape.flat & ~shape.lone).any():
            parts.append(f"cannot separate {', '.join(labels[tied])}")
        if shape.lone.any():
            parts.append(f"are insensitive to {', '.join(labels[shape.lone])} at the optimum")
        found["unidentified"] = (
            f"The data {' and '.join(parts)}: no finite error bar exists. Free fewer parameters."
        )
    if assessment.variability is None:
        found["no_errors"] = "Error bars need two or more independent runs that differ."
    if region.rival is not None:
        found["ambiguous"] = (
            f"Another optimum fits about as well, at {listed(region.rival, ~shape.flat)}; the "
            "intervals span both."
        )
    if region.stretched.any():
        found["nonlinear"] = (
            f"For {', '.join(labels[region.stretched])} the standard error understates the "
            "uncertainty: quote the interval."
        )
    if assessment.rounding > _MOST_ROUNDING:
        found["imprecise"] = (
            "Rounding errors may be as large as the error bars; use float64 (jax_enable_x64)."
        )
    if (edge := space.on_edge(x) & ~shape.flat).any():
        found["boundary"] = (
            f"The optimum is on the boundary at {listed(x, edge)}: quote the one-sided interval."
        )
    found = found or {"converged": "An optimum was found."}

    message = " ".join([*found.values(), *search.objective.notes])
    code = _OUTCOMES.index(next(iter(found)))
    outcomes = tuple((name, message if i == code else "") for i, name in enumerate(_OUTCOMES))
    return Status(tables.on_device(code, np.int32), outcomes)
