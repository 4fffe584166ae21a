"""Choose a basis for a model, size it, and split the degrees into groups that share one."""

import dataclasses
import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.star import bases, quadrature

Kind = Literal["real", "counts", "fourier", "coded", "quadrature"]

_DEFAULT_ATOMS = 40
_MOST_NODES = 2**24

SAMPLED = "evolve, correlation and stationary take method=jaxsparse.Sampled(key) for every model."


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices behind a calculation with `fewest` to `most` inputs.

    `points` is the size of a coded or quadrature basis, and exp(-`log_precision`) the error
    of the latter.
    `atoms` counts the bond values that the kernel tells apart; ±J bonds fold into one. With
    `smoothed`, blurred bonds are averaged in closed form, for one spin at one time. `by_degree`
    and `by_spin` say that the rule's weights differ with a node's degree, and with its own spin.
    """

    kind: Kind
    fewest: int
    most: int
    points: int = 0
    log_precision: float = 0.0
    atoms: int = 1
    smoothed: bool = False
    by_degree: bool = False
    by_spin: bool = False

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


def lattice_size(model: Model) -> float:
    """The points of a lattice that holds every sum of a node's inputs."""
    bonds, most = model.bonds, max(model.degrees.k_max, 1)
    if bonds.unit is not None:
        return most + 1
    return (
        math.inf if bonds.blur is not None else bases.coded_lattice_size(bonds.atom_count(), most)
    )


def refusal(model: Model, *, lattice: bool = False) -> str | None:
    """Why no basis holds this model's rule and bonds, or no `lattice`, if none does."""
    bonds = model.bonds
    if bonds.unit is not None or (update_of(model).is_tanh and not lattice):
        return None
    if lattice_size(model) <= 2 * _MOST_NODES:
        return None
    return (
        f"the theory sums {'damage' if lattice else type(model.rule).__name__} exactly only for "
        "PlusMinus bonds, or Discrete ones with few values and small degrees; its quadrature for "
        "other bonds is that of tanh"
    )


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
    probe: Array | None = None,
) -> Plan:
    """A stable basis for the model's bonds, with at least `nodes` nodes if it is a quadrature."""
    bonds, update = model.bonds, update_of(model)
    plan = Plan("fourier", fewest, most, by_degree=update.uses_degree, by_spin=update.uses_own_spin)
    if bonds.unit is not None:
        return plan
    if reason := refusal(model, lattice=lattice):
        raise ValueError(f"{reason}. {SAMPLED}")
    count, resolution = bonds.atom_count(), bonds.chosen_resolution or 1
    size = bases.coded_lattice_size(count, most) if bonds.blur is None else math.inf
    coded = dataclasses.replace(plan, kind="coded", points=size, atoms=count)  # type: ignore[arg-type]
    nodes *= resolution
    if lattice or not update.is_tanh or size <= 2 * nodes + 1:
        return coded

    per_atom = _DEFAULT_ATOMS * resolution if atoms and bonds.blur is not None else 1
    log_precision = min(log_precision, -math.log(checks.rounding_unit()))
    plan = dataclasses.replace(
        plan,
        kind="quadrature",
        log_precision=log_precision,
        atoms=count * per_atom,
        smoothed=smoothed,
    )
    needed = (0.0, 0.0)
    if values := checks.known((model.replace(m0=0.0, epsilon=0), probe)):
        with jax.ensure_compile_time_eval():
            needed = jax.tree.map(float, _needs(values[0], plan, values[1]))
    elif bonds.chosen_resolution is None:
        checks.warn_of_fixed_size(
            f"the quadrature for {type(bonds).__name__} bonds cannot follow traced values. It has "
            "its default size, so results are NaN past some beta times the largest field",
            "Give the bond law a resolution: 1 accepts this size, and 2 or more reaches further",
        )
    if size <= 2 * min(needed[0], _MOST_NODES) + 1:
        return coded
    if not max(needed) <= _MOST_NODES:
        raise ValueError(
            f"beta={checks.describe(model.beta)} is too large for this calculation with "
            f"{type(bonds).__name__} bonds: its quadrature grows with beta times the largest "
            f"field. Use a smaller beta, or PlusMinus bonds. {SAMPLED}"
        )
    points = 2 * bases.rounded_size(needed[0], nodes) + 1
    atom_count = count * bases.rounded_size(needed[1] / count, per_atom)
    return dataclasses.replace(plan, points=points, atoms=atom_count)


def _quadrature_beta(model: Model, plan: Plan) -> Array:
    """Beta, or a finite stand-in for infinity where the bonds' blur makes the two equal."""
    if not plan.smoothed or model.bonds.blur is None:
        return model.beta
    width = jax.lax.stop_gradient(model.bonds.blur * coupling_scale(model))
    return jnp.minimum(model.beta, 1e9 / width)


def _reach(model: Model, plan: Plan, probe: Array | None) -> Array:
    field = jnp.max(abs(model.theta), initial=0) + jnp.abs(model.self_coupling)
    if probe is not None:
        field += jnp.max(abs(probe), initial=0)
    inputs = quadrature.largest_sum(model, plan.log_precision)
    return _quadrature_beta(model, plan) * (field + inputs)


def _splits_atoms(model: Model, plan: Plan) -> bool:
    return plan.atoms > model.bonds.atom_count()


@functools.partial(jax.jit, static_argnames="plan")
def _needs(model: Model, plan: Plan, probe: Array | None) -> tuple[Array, Array]:
    """The quadrature nodes, and the atoms in place of blurred ones, that the parameters need."""
    model, probe = jax.lax.stop_gradient((model, probe))
    width = atoms = jnp.zeros(())
    if model.bonds.blur is not None:
        width = _quadrature_beta(model, plan) * model.bonds.blur * coupling_scale(model)
    if _splits_atoms(model, plan):
        each = quadrature.blurred_atoms_needed(width, plan.log_precision + 2)
        atoms = each * model.bonds.atom_count()
    reach, smoothing = _reach(model, plan, probe), width if plan.smoothed else 0.0
    return quadrature.nodes_needed(reach, plan.log_precision, smoothing), atoms


def resolved(model: Model, plan: Plan, probe: Array | None = None) -> Bool[Array, ""]:
    """Whether the plan is fine enough for these parameters, which may have been traced."""
    if plan.kind != "quadrature":
        return jnp.array(True)
    nodes, atoms = _needs(model, plan, probe)
    return quadrature.enough(nodes, plan.points // 2) & quadrature.enough(atoms, plan.atoms)


def distinct_couplings(
    model: Model, plan: Plan
) -> tuple[Float[Array, " bond"], Float[Array, " bond"]]:
    """The couplings that the plan tells apart, and their probabilities."""
    bonds = model.bonds
    if bonds.unit is not None:
        values, probabilities = bonds.unit[None], jnp.ones(1)
    elif _splits_atoms(model, plan):
        values, probabilities = quadrature.blurred_atoms(bonds, plan.atoms // bonds.atom_count())
    elif bonds.blur is not None:  # The law's characteristic function does the averaging.
        values, probabilities = jnp.ones(1), jnp.ones(1)
    else:
        values, probabilities = bonds.atoms()
    return values * coupling_scale(model), probabilities


def basis(model: Model, plan: Plan, inputs: range, probe: Array | None = None) -> bases.Basis:
    """The basis for one of the plan's ranges."""
    couplings, _ = distinct_couplings(model, plan)
    if plan.kind == "quadrature":
        beta, reach = _quadrature_beta(model, plan), _reach(model, plan, probe)
        return quadrature.quadrature(beta, couplings, reach, plan.points // 2, plan.log_precision)
    if plan.kind == "coded":
        return bases.coded_lattice(couplings, plan.most)
    if plan.kind == "fourier":
        return bases.unit_lattice(couplings[0], plan.size(inputs), inputs[0])
    lattice = bases.RealLattice if plan.kind == "real" else bases.Counts
    return lattice(*bases.unit_sums(couplings[0], inputs[-1]))
