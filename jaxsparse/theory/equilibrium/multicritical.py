"""Where the paramagnet, the spin glass and a magnetized phase meet, at epsilon = 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, programs, roots
from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model, brackets
from jaxsparse.model.checking import is_valid
from jaxsparse.model.tables import with_fixed_tables, with_room_for, with_spare_degrees
from jaxsparse.model.traits import favours_no_sign
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.criterion import SCAN_POINTS, status_of
from jaxsparse.theory.equilibrium.stability import CavitySlope
from jaxsparse.theory.equilibrium.stationary import checked_model
from jaxsparse.theory.one_type import bond_law

_GLASS = CavitySlope("spin_glass")


class MulticriticalPoint(Record):
    """Where the paramagnet meets two ordered phases.

    Attributes:
        value: the value of `parameter` there, or NaN if none was found.
        beta: the inverse temperature there.
        found: whether there is such a point.
        status: how the search ended.
        parameter: the name of the parameter.
    """

    value: Float[Array, ""]
    beta: Float[Array, ""]
    found: Bool[Array, ""]
    status: Status
    parameter: str = eqx.field(static=True)


def multicritical_point(
    model: Model,
    name: str | None = None,
    *,
    transition: str = "ferromagnetic",
    bracket: tuple[ArrayLike, ArrayLike] | None = None,
) -> MulticriticalPoint:
    """Where the line of `transition` meets the spin-glass line, in the plane of beta and `name`.

        B <tanh(beta J / c)> = ±1  and  B <tanh^2(beta J / c)> = 1,  B = <k (k - 1)> / <k>

    Args:
        model: with the plain number 1 for epsilon, and theta = 0.
        name: by default `"eta"` for ±J bonds and `"mean"` for Gaussian ones.
        transition: `"ferromagnetic"` or `"oscillating"`.
        bracket: (low, high) for `name`; by default its whole domain.

    Returns:
        A `MulticriticalPoint`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=1.0), beta=1.0, epsilon=1)
    >>> point = js.multicritical_point(model)
    >>> print(f"{point.value:.6f} {point.beta:.6f}")
    0.707107 2.644121
    """
    model = checked_model(model, "multicritical_point")
    checks.choice("transition", transition, ("ferromagnetic", "oscillating"))
    name = _disorder(model, name)
    bracket = brackets.checked_bracket(model, name, bracket)
    if bracket is not None:
        model = with_room_for(model, {name: bracket[1]})
    model = with_fixed_tables(with_spare_degrees(model))
    return _multicritical_point(model, name, CavitySlope(transition), bracket)


def _disorder(model: Model, name: str | None) -> str:
    """The parameter to vary beside beta: by default the bond law's first."""
    bonds = bond_law(model)
    if name is None:
        name = next(iter(bonds.parameter_descriptors()))
        if getattr(bonds, name).ndim:
            raise ValueError(
                f"{type(bonds).__name__} bonds have no scalar to vary: name one of the degree law"
            )
    only_rescales = parameter_named(model, name).role == "coupling" and bonds.unit is not None
    if name in ("beta", "epsilon") or only_rescales:
        raise ValueError(f"name must be a parameter that varies the disorder, got {name!r}")
    return name


@programs.program("name")
def _multicritical_point(
    model: Model, name: str, order: CavitySlope, bracket: brackets.Bracket
) -> MulticriticalPoint:
    fixed, bracket = jax.lax.stop_gradient((model.replace(beta=1.0), bracket))

    @jax.jit
    def glass_beta(x: Array) -> tuple[Array, Array]:
        there = fixed.replace(**{name: x})
        low, high, scale = brackets.interval(there, "beta", None)
        root = roots.find_root(
            lambda beta: _GLASS.excess(there.replace(beta=beta)), low, high, scale=scale
        )
        return jnp.where(root.found, root.x, jnp.inf), root.found

    def excess(x: Array) -> Array:
        # Without a spin glass even at zero temperature, there is no other order either.
        beta, exists = glass_beta(x)
        return jnp.where(exists, order.excess(fixed.replace(beta=beta, **{name: x})), jnp.nan)

    def residual(unknowns: tuple[Array, Array], model: Model) -> tuple[Array, Array]:
        there = model.replace(beta=unknowns[1], **{name: unknowns[0]})
        return order.excess(there), _GLASS.excess(there)

    low, high, scale = brackets.interval(fixed, name, bracket)
    root = roots.find_root(excess, low, high, points=SCAN_POINTS, scale=scale, prefer=0.0)
    root = root._replace(unresolved=jnp.array(False), positive=jnp.array(False))
    valid = is_valid(fixed.replace(**{name: root.x}))
    valid &= brackets.is_valid_bracket(model, name, bracket)
    found = root.found & valid & favours_no_sign(model)
    point = roots.implicit(
        residual, (root.x, glass_beta(root.x)[0]), roots.detach_unless(model, found)
    )
    value, beta = roots.nan_unless_found(point, found, model)
    return MulticriticalPoint(
        value, beta, found, status_of(root, valid, model.theta != 0, False), name
    )
