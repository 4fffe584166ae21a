"""Choose a basis for a model, size it, and split the degrees into groups that share one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.theory.star import bases, quadrature
from jaxsparse.theory.star.couplings import (
    Couplings,
    Slots,
    assign_slots,
    couplings_of,
    is_blurred,
    slot_count,
)

Kind = Literal["real", "counts", "fourier", "coded", "quadrature"]

_DEFAULT_ATOMS = 40
"""The fewest sharp atoms in place of a blurred one: enough up to beta * std = 0.3."""
_MOST_NODES = 2**24
_SHARPEST = 1e9
"""The beta * std past which noise hides any difference from beta = inf."""

SAMPLED = "evolve, correlation and stationary take method=jaxsparse.Sampled(key) for every model."


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices behind a calculation with `fewest` to `most` inputs.

    Attributes:
        points: the size of a coded or quadrature basis.
        log_precision: minus the logarithm of a quadrature's error.
        atoms: the slots of couplings that the kernel tells apart. ±J bonds fold into one.
        splits: how many of these stand for one blurred atom. With 1 it stays blurred.
        smoothed: whether the quadrature may count on noise in every field with inputs.
        by_degree, by_spin: whether the rule's weights differ with a node's degree, and with its
            own spin.
        types, slots: the number of types of node, and where their couplings go.
    """

    kind: Kind
    fewest: int
    most: int
    points: int = 0
    log_precision: float = 0.0
    atoms: int = 1
    splits: int = 1
    smoothed: bool = False
    by_degree: bool = False
    by_spin: bool = False
    types: int = 1
    slots: Slots | None = None

    def ranges(self) -> list[range]:
        """The numbers of inputs that share each basis."""
        if self.kind in ("coded", "quadrature"):
            return [range(self.fewest, self.most + 1)]
        if self.kind != "fourier" and self.most <= bases.MOST_REAL_INPUTS:
            return [range(k, k + 1) for k in range(self.fewest, self.most + 1)]
        # A sum of ±J terms has the parity of their number.
        starts = range(self.fewest, min(self.fewest + 1, self.most) + 1)
        return [range(start, self.most + 1, 2) for start in starts]

    def distinct(self, inputs: range) -> np.ndarray:
        """The numbers of inputs in a range that need weights of their own: all, or just one."""
        return np.array(inputs if self.by_degree else inputs[-1:])

    def size(self, inputs: range) -> int:
        """The number of points on one time axis."""
        return self.points or (self.most if self.kind == "fourier" else inputs[-1]) + 1


def lattice_size(model: Model, *, merge: bool = False) -> float:
    """The points of a lattice that holds every sum of a node's inputs."""
    ensemble = describe(model)
    if is_blurred(ensemble):
        return math.inf
    slots, most = slot_count(ensemble, assign_slots(ensemble, merge)), max(ensemble.k_max, 1)
    return most + 1 if slots == 1 else bases.coded_lattice_size(slots, most)


def refusal(model: Model, *, lattice: bool = False, merge: bool = True) -> str | None:
    """Why no basis holds this model's rule and bonds, or no `lattice`, if none does."""
    if model.rule.is_glauber and not lattice:
        return None
    if lattice_size(model, merge=merge) <= 2 * _MOST_NODES:
        return None
    reason = (
        f"the theory sums {'damage' if lattice else type(model.rule).__name__} exactly only for "
        "PlusMinus bonds, or Discrete ones with few values and small degrees; its quadrature for "
        "other bonds is that of tanh"
    )
    if model.populations is not None:
        reason += ". The bonds of all sources count together, and equal ones once unless traced"
    return reason


def choose(
    model: Model,
    fewest: int,
    most: int,
    *,
    nodes: int,
    log_precision: float,
    atoms: bool = False,
    smoothed: bool = False,
    lattice: bool = False,
    merge: bool = False,
    probe: Array | None = None,
) -> Plan:
    """A stable basis for the model's bonds.

    Args:
        model, fewest, most: what the plan is for.
        nodes, log_precision: the least size of a quadrature, and the precision that it needs.
        atoms: whether blurred bonds must be split into sharp ones.
        smoothed: whether the result is one spin at one time, which blurred bonds make smooth.
        lattice: whether a quadrature is ruled out.
        merge: whether the bonds will keep their values, so that equal ones can share a slot.
        probe: a further field to allow for.
    """
    ensemble = describe(model)
    update, slots = ensemble.update, assign_slots(ensemble, merge)
    count, blurred = slot_count(ensemble, slots), is_blurred(ensemble)
    plan = Plan("fourier", fewest, most, atoms=count, types=ensemble.count, slots=slots)
    plan = dataclasses.replace(plan, by_degree=update.uses_degree, by_spin=update.uses_own_spin)
    if count == 1 and not blurred:
        return plan
    if reason := refusal(model, lattice=lattice, merge=merge):
        raise ValueError(f"{reason}. {SAMPLED}")

    # A coded lattice is exact, so it is taken whenever it is no larger than the quadrature.
    coded = dataclasses.replace(plan, kind="coded", points=bases.coded_lattice_size(count, most))
    coded_size = math.inf if blurred else coded.points
    resolution = ensemble.chosen_resolution or 1
    nodes *= resolution
    if lattice or not update.is_tanh or coded_size <= 2 * nodes + 1:
        return coded

    splits = _DEFAULT_ATOMS * resolution if atoms and blurred else 1
    plan = dataclasses.replace(
        plan,
        kind="quadrature",
        log_precision=min(log_precision, -math.log(checks.rounding_unit())),
        splits=splits,
        smoothed=smoothed and all(kind.bonds.blur is not None for kind in ensemble.kinds),
    )
    nodes_needed, splits_needed = _known_needs(ensemble, plan, probe)
    if coded_size <= 2 * min(nodes_needed, _MOST_NODES) + 1:
        return coded
    if not max(nodes_needed, count * splits_needed) <= _MOST_NODES:
        raise ValueError(
            f"beta={checks.describe(model.beta)} is too large for this calculation with "
            f"{_bond_names(ensemble)} bonds: its quadrature grows with beta times the largest "
            f"field. Use a smaller beta, or PlusMinus bonds of one strength. {SAMPLED}"
        )
    points = 2 * bases.rounded_size(nodes_needed, nodes) + 1
    splits = bases.rounded_size(splits_needed, splits)
    return dataclasses.replace(plan, points=points, atoms=count * splits, splits=splits)


def _laws(ensemble: Ensemble) -> list[BondLaw]:
    return [kind.bonds for kind in ensemble.kinds]


def _bond_names(ensemble: Ensemble) -> str:
    return " and ".join(sorted({type(law).__name__ for law in _laws(ensemble)}))


def _known_needs(ensemble: Ensemble, plan: Plan, probe: Array | None) -> tuple[float, float]:
    """`_needs` as numbers, or zeros where `jit` or `vmap` hides the parameters."""
    types = tuple(dataclasses.replace(each, own_m0=None) for each in ensemble.types)
    unused = {"common_m0": np.zeros(()), "varying_epsilon": None, "fixed_epsilon": 0}
    if values := checks.known((dataclasses.replace(ensemble, types=types, **unused), probe)):  # type: ignore[arg-type]
        with jax.ensure_compile_time_eval():
            return jax.tree.map(float, _needs(values[0], plan, values[1]))
    if ensemble.chosen_resolution is None:
        checks.warn_of_fixed_size(
            f"the quadrature for {_bond_names(ensemble)} bonds cannot follow traced values. It has "
            "its default size, so results are NaN past some beta times the largest field",
            f"Give the {'model' if ensemble.names else 'bond law'} a resolution: 1 accepts this "
            "size, and 2 or more reaches further",
        )
    return 0.0, 0.0


def _blurs(ensemble: Ensemble) -> Array:
    """The widths of the noise on the couplings that have any."""
    widths = [law.blur for law in _laws(ensemble) if law.blur is not None]
    return jax.lax.stop_gradient(jnp.stack(widths) * ensemble.coupling_scale)


def _quadrature_beta(ensemble: Ensemble, plan: Plan) -> Array:
    """Beta, or a finite stand-in for infinity where the bonds' blur makes the two equal."""
    beta = ensemble.update.beta
    return jnp.minimum(beta, _SHARPEST / _blurs(ensemble).min()) if plan.smoothed else beta


def _reach(ensemble: Ensemble, plan: Plan, probe: Array | None) -> Array:
    """A bound on beta times any field."""
    field = quadrature.largest_sum(ensemble, couplings_of(ensemble, plan.slots), plan.log_precision)
    for term in (ensemble.theta, ensemble.update.self_coupling, probe):
        if term is not None:
            field += jnp.max(abs(term), initial=0)
    return _quadrature_beta(ensemble, plan) * field


@functools.partial(jax.jit, static_argnames="plan")
def _needs(ensemble: Ensemble, plan: Plan, probe: Array | None) -> tuple[Array, Array]:
    """The quadrature nodes, and the atoms in place of a blurred one, that the parameters need."""
    ensemble, probe = jax.lax.stop_gradient((ensemble, probe))
    beta, smoothing, splits = _quadrature_beta(ensemble, plan), jnp.zeros(()), jnp.zeros(())
    if plan.smoothed:
        smoothing = beta * _blurs(ensemble).min()
    if plan.splits > 1:
        # The errors of several inputs add up, so each is held to a tighter bound.
        widest = beta * _blurs(ensemble).max()
        splits = quadrature.blurred_atoms_needed(widest, plan.log_precision + 2)
    reach = _reach(ensemble, plan, probe)
    return quadrature.nodes_needed(reach, plan.log_precision, smoothing), splits


def resolved(model: Model, plan: Plan, probe: Array | None = None) -> Bool[Array, ""]:
    """Whether the plan is fine enough for these parameters, which may have been traced."""
    if plan.kind != "quadrature":
        return jnp.array(True)
    nodes, splits = _needs(describe(model), plan, probe)
    return quadrature.enough(nodes, plan.points // 2) & quadrature.enough(splits, plan.splits)


def couplings(ensemble: Ensemble, plan: Plan) -> Couplings:
    """The couplings that the plan tells apart."""
    found = couplings_of(ensemble, plan.slots)
    return found.split(plan.splits) if plan.splits > 1 else found


def basis_maker(
    ensemble: Ensemble, plan: Plan, probe: Array | None = None
) -> Callable[[Array], tuple[bases.Basis, ...]]:
    """A function from one type's couplings to a basis for each of the plan's ranges."""
    if plan.kind == "quadrature":
        beta, reach = _quadrature_beta(ensemble, plan), _reach(ensemble, plan, probe)
        size = plan.points // 2, plan.log_precision
        return lambda values: (quadrature.quadrature(beta, values, reach, *size),)
    return lambda values: tuple(_lattice(plan, values, inputs) for inputs in plan.ranges())


def _lattice(plan: Plan, values: Array, inputs: range) -> bases.Lattice:
    if plan.kind == "coded":
        return bases.coded_lattice(values, plan.most)
    if plan.kind == "fourier":
        return bases.unit_lattice(values[0], plan.size(inputs), inputs[0])
    lattice = bases.RealLattice if plan.kind == "real" else bases.Counts
    return lattice(*bases.unit_sums(values[0], inputs[-1]))
