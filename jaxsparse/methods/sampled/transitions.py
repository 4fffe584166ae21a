"""A transition from simulation alone: where a small amplitude of order neither grows nor decays.

`patterns` proposes the orders that could appear. For each, short probes scan the bracket and bisect
the first change from decay to growth, and `trials` then measures the critical value. The
transition is that of the order which appears first.
"""

import itertools

import jax
import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.records import Status
from jaxsparse.graphs import Graph
from jaxsparse.methods.sampled.amplitudes import OrderRuns
from jaxsparse.methods.sampled.derivatives import require_used
from jaxsparse.methods.sampled.experiment import Experiment
from jaxsparse.methods.sampled.patterns import FEWEST_NODES, Pattern, likely_patterns
from jaxsparse.methods.sampled.trials import Cascading, Fading, Probe, Trials, is_cascade
from jaxsparse.methods.sampled.verdicts import MESSAGES, Outcome, SearchRange
from jaxsparse.methods.search import Located, Search
from jaxsparse.model import Model
from jaxsparse.model.ensemble import describe
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.model.varying import parameter_named
from jaxsparse.simulation.kernels.lanes import LANES

_EVEN_POINTS = 9
_MULTIPLES = (0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 8, 32)
"""The values to scan in an unbounded range, in units of the parameter's scale."""
_MOST_BISECTIONS = 16
"""If the amplitudes still differ greatly across 2^-16 of a scan's cell, they jump."""
_SMOOTH_RATIO = 3
"""The ratio of two probes' amplitudes up to which the growth between them is about linear."""
_NEAR = 0.1
"""The relative distance from which a refinement finds its way."""
_SPINS_IN_PATTERN = 2**18
"""Nodes times replicas that give a critical value to about a percent."""
_SPINS_FOR_DRIFT, _MOST_FOR_DRIFT = 2**21, 128
"""The same for a value that is extrapolated in time. Few nodes are spent before a drift shows."""
_SPINS_IN_GRAPH, _MOST_REPLICAS = 10**7, 512
"""Unless the user asks for more: a step then takes a millisecond or two."""


def critical_points(experiment: Experiment, model: Model, search: Search) -> Located:
    """The transition at each point of the search's grid."""
    for name in search.varied:
        require_used(model, experiment.graph, name)
    experiment.replicas = -(-experiment.replicas // LANES) * LANES
    outcomes = [_first_order(experiment, each, search) for each in search.models(model)]

    def gathered(values: list, dtype: np.dtype | type) -> jax.Array:
        shape = [axis.size for axis in search.axes.values()]
        return jax.device_put(np.array(values, dtype).reshape(shape))

    codes = gathered([list(MESSAGES).index(each.status) for each in outcomes], np.int32)
    is_unknown = any(each.status == "found" and each.continuous is None for each in outcomes)
    return Located(
        value=gathered([each.value for each in outcomes], checks.working_float()),
        found=gathered([each.status == "found" for each in outcomes], bool),
        status=Status(codes, tuple(MESSAGES.items())),
        stderr=gathered([each.stderr for each in outcomes], checks.working_float()),
        continuous=None if is_unknown else gathered([each.continuous for each in outcomes], bool),
    )


def _first_order(experiment: Experiment, model: Model, search: Search) -> Outcome:
    """The search at one point of the grid."""
    span = _span(model, experiment.graph, search)
    values = _scan_values(span, costly=search.dial.role(model) == "degree")
    models = [search.dial.set(model, np.asarray(value)) for value in values]
    typical = models[len(models) // 2]
    experiment.longest(typical, search.max_steps, 2)  # Refuse too large a job before any run.
    absorbing = not _is_symmetric(typical)
    if absorbing:
        _require_absorbing(experiment, models[-2:], search.transition)
    elif any(np.any(np.asarray(describe(each).theta) != 0) for each in models):
        return Outcome("field")
    if experiment.size < FEWEST_NODES:
        return Outcome("too_small")

    sign = -1 if search.transition == "oscillating" else 1
    patterns = likely_patterns(models, experiment.graph, experiment.key, sign, absorbing)
    experiment.replicas = max(experiment.replicas, _replicas_needed(experiment, patterns))
    longest = experiment.longest(typical, search.max_steps, 2)

    # From the middle outwards, since at the ends of its domain any rule may freeze.
    central_first = sorted(values, key=lambda x: abs(sorted(values).index(x) - len(values) // 2))
    uniform = OrderRuns(experiment, model, search, absorbing)
    kind = Cascading if absorbing and is_cascade(uniform, central_first, longest) else Fading
    orders = [OrderRuns(experiment, model, search, absorbing, pattern) for pattern in patterns]
    return _earliest([kind(order, span, longest) for order in orders], values)


def _replicas_needed(experiment: Experiment, patterns: list[Pattern | None]) -> int:
    """On a given graph, a pattern of few nodes makes up for its noise with more replicas."""
    if experiment.graph is None:
        return LANES
    sizes = [experiment.size if x is None else np.count_nonzero(x) for x in patterns]
    for_noise = min(_SPINS_IN_PATTERN / min(sizes), _MOST_REPLICAS)
    for_drift = min(_SPINS_FOR_DRIFT / min(sizes), _MOST_FOR_DRIFT)
    wanted = min(max(for_noise, for_drift), _SPINS_IN_GRAPH / experiment.size)
    return max(LANES, 1 << int(np.log2(max(wanted, 1))))


def _earliest(rivals: list[Trials], values: list[float]) -> Outcome:
    """The outcome for the order that appears first. The last rival, the largest, wins a tie."""
    best: Outcome | None = None
    failures: list[tuple[Trials, Outcome]] = []
    for trials in rivals:
        if best is not None and not _grows_at(trials, best.towards_order(3 * best.stderr)):
            continue
        outcome = _search(trials, values)
        if outcome.status == "always_ordered":
            return outcome
        if outcome.status != "found":
            failures.append((trials, outcome))
        elif best is None or not _is_clearly_earlier(best, outcome):
            best = outcome
    if best is None:
        unclear = [outcome for _, outcome in failures if outcome.status != "no_transition"]
        return unclear[-1] if unclear else Outcome("no_transition")

    # An order whose own search failed may still be there well before this one. The margin allows
    # for the early growth that a short probe sees in few dimensions.
    margin = max(3 * best.stderr, 2 * _NEAR * rivals[0].span.magnitude(best.value))
    for trials, outcome in failures:
        if outcome.status != "no_transition" and _grows_at(trials, best.towards_order(-margin)):
            return outcome
    return best


def _grows_at(trials: Trials, value: float) -> bool:
    return trials.probe(trials.span.clipped(value)).grows


def _is_clearly_earlier(one: Outcome, other: Outcome) -> bool:
    lead = one.ordered_side * (other.value - one.value)
    return lead > 3 * np.hypot(one.stderr, other.stderr)


def _search(trials: Trials, values: list[float]) -> Outcome:
    """Scan until two neighbouring values differ in whether the order grows."""
    probes: list[Probe] = []
    for value in values:
        probes.append(trials.probe(value))
        for left, right in itertools.pairwise(sorted(probes)):
            if left.grows != right.grows:
                decays, grows = (right, left) if left.grows else (left, right)
                return _bisect(trials, decays, grows)

    # A short run can misjudge slow growth or decay, so look closer where it was slowest.
    doubtful = max(probes, key=lambda probe: probe.doubt)
    throughout = Outcome("always_ordered" if doubtful.grows else "no_transition")
    if doubtful.doubt < 1:
        return throughout
    closer = trials.refine(doubtful.value, _NEAR / 2 * trials.span.magnitude(doubtful.value))
    # Settled order has no growth to fit.
    return throughout if closer.status == "unresolved" and doubtful.grows else closer


def _bisect(trials: Trials, decays: Probe, grows: Probe) -> Outcome:
    """Halve until the two probes are near and alike enough to refine. At a jump they never are."""
    for _ in range(_MOST_BISECTIONS):
        middle, width = (decays.value + grows.value) / 2, abs(decays.value - grows.value)
        is_near = width < _NEAR * trials.span.magnitude(middle)
        if is_near and grows.amplitude < _SMOOTH_RATIO * decays.amplitude:
            return trials.refine(middle, width)
        probe = trials.probe(middle)
        decays, grows = (decays, probe) if probe.grows else (probe, grows)
    return Outcome("jump")


def _span(model: Model, graph: Graph | None, search: Search) -> SearchRange:
    dial = search.dial
    if dial.name is None:
        assert search.bracket is not None
        low, high = map(float, search.bracket)
        return SearchRange(low, high, scale=high - low)
    domain = parameter_named(model, dial.name).domain
    low, high = map(float, search.bracket or (domain.low, domain.high))
    scale = dial.interval(model, search.bracket).scale
    if graph is not None and graph.num_links and dial.role(model) == "inverse_temperature":
        inputs = np.abs(graph.couplings).sum() / graph.size * float(coupling_scale(model))
        scale = 1 / inputs if inputs > 0 else None
    return SearchRange(low, high, 1.0 if scale is None else float(np.asarray(scale)))


def _scan_values(span: SearchRange, costly: bool) -> list[float]:
    """The values to scan: upwards from zero, and then downwards."""
    low, high, scale = span
    if span.width <= 2 * _MULTIPLES[-1] * scale:
        values = [*np.linspace(low, high, _EVEN_POINTS), 0.0]
    else:
        # The densest graphs are too costly to try unasked.
        multiples = _MULTIPLES[:-1] if costly else _MULTIPLES
        origin = span.clipped(0)
        values = [origin + sign * x * scale for x in multiples for sign in (1, -1)]
    inside = {float(value) for value in values if low <= value <= high}
    return sorted(inside, key=lambda value: (value < 0, abs(value)))


def _is_symmetric(model: Model) -> bool:
    """Whether the rule has up-down symmetry, as declared or else as tried."""
    if model.rule.symmetric:
        return True
    update = update_of(model)
    spin, inputs, degree = np.meshgrid([-1.0, 1.0], np.linspace(-1, 1, 9), [1.0, 2, 3, 8])
    means = [np.asarray(update.mean(s * spin, 0, s * inputs * degree, degree)) for s in (1, -1)]
    sums = abs(means[0] + means[1])
    return bool(np.isfinite(sums).any() and np.nanmax(sums) < 1e-5)  # Above float32's rounding.


def _require_absorbing(experiment: Experiment, models: list[Model], transition: str) -> None:
    steps = 4  # Among so many spins, any way out is taken at once.
    experiment.expect(steps * len(models))
    for run in experiment.start(0, models, experiment.setup()):
        all_down = run.with_spins(np.zeros((experiment.size, experiment.replicas // LANES), "u4"))
        escapes = experiment.advance(all_down, steps)[1].max() > -1
        if escapes or transition != "ferromagnetic":
            but = ", and here spins leave that state by themselves" if escapes else ""
            raise ValueError(
                f"{type(models[0].rule).__name__} has no up-down symmetry, so the only transition "
                f"that Sampled can find is the default one, out of an absorbing state with all "
                f"spins down{but}. Follow stationary along the parameter instead"
            )
