"""Distributions of the bond strengths J_ij."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks
from jaxsparse.model.parameters import BIAS, COUPLING, TABLE, WIDTH, Part, Tabulated


class BondLaw(Part):
    """The law of one bond, before any division by the mean degree.

    A bond is one of a few atoms, plus Gaussian noise of width `blur`. A law says what these are,
    and all that the solvers and the sampler ask of it follows from them.
    """

    @abc.abstractmethod
    def atoms(self) -> tuple[Float[Array, " atom"], Float[Array, " atom"]]:
        """The atoms' values and probabilities."""

    @property
    def blur(self) -> Float[Array, ""] | None:
        """The width of the noise on each atom, or None for a law that never has any."""
        return None

    @property
    def unit(self) -> Any:
        """J if the atoms are always (-J, +J), so that sums lie on a lattice; otherwise None."""
        return None

    @property
    def chosen_resolution(self) -> int | None:
        """How much finer than the default the user wants quadratures to be, if they said."""
        return None

    def atom_count(self) -> int:
        return 2 if self.unit is not None else jax.eval_shape(type(self).atoms, self)[0].size

    def sign_bias(self) -> Float[Array, ""]:
        """For a law with a `unit`: the mean of bond / J."""
        probabilities = self.atoms()[1]
        return probabilities[1] - probabilities[0]

    def largest(self, widths: float) -> Float[Array, ""]:
        """The largest |J|, allowing for noise of so many widths."""
        largest = abs(self.atoms()[0]).max()
        return largest if self.blur is None else largest + widths * self.blur

    def typical(self) -> Float[Array, ""]:
        """The usual size of a bond."""
        values, probabilities = self.atoms()
        typical = jnp.sum(probabilities * abs(values))
        return typical if self.blur is None else typical + self.blur

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent bonds. Laws with nearby parameters give nearby bonds from one generator."""
        atoms = jax.jit(type(self).atoms)(self)  # One program, not one for each operation.
        values, weights = (np.asarray(part, np.float64) for part in atoms)
        if self.blur is None or values.size > 1:
            values = rng.choice(values, count, p=weights / weights.sum())
        return values if self.blur is None else rng.normal(values, float(self.blur), count)


class PlusMinus(BondLaw):
    """Bonds +J with probability (1 + eta) / 2, and -J otherwise.

    >>> js.PlusMinus(eta=0.4)
    PlusMinus(eta=0.4, J=1)
    """

    eta: Float[Array, ""]
    J: Float[Array, ""]

    DESCRIPTORS: ClassVar = {"eta": BIAS, "J": COUPLING}

    def __init__(self, eta: ArrayLike, J: ArrayLike = 1.0) -> None:
        self.eta = self.checked_parameter("eta", eta)
        self.J = self.checked_parameter("J", J)

    def atoms(self) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        signs = jnp.array([-1.0, 1.0])
        return signs * self.J, (1 + signs * self.eta) / 2

    @property
    def unit(self) -> Float[Array, ""]:
        return self.J

    def sign_bias(self) -> Float[Array, ""]:
        return self.eta


class WeightedLaw(BondLaw):
    """The base of laws without a `unit`, which the theory may have to average by quadrature."""

    _resolution: int | None = eqx.field(static=True, default=None, kw_only=True)

    def set_resolution(self, resolution: int | None) -> None:
        """For a constructor: check and keep the user's `resolution`."""
        given = resolution is not None
        self._resolution = checks.integer("resolution", resolution, 1) if given else None

    @property
    def chosen_resolution(self) -> int | None:
        return self._resolution

    @property
    def resolution(self) -> int:
        """The size of a quadrature under `jit` and `vmap`, as a multiple of the default."""
        return self._resolution or 1

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {"resolution": self._resolution}

    def _rows(self) -> dict[str, object]:
        return super()._rows() | ({"resolution": self.resolution} if self.resolution > 1 else {})


class Discrete(WeightedLaw, Tabulated):
    """Bonds that take each of `values` with the matching entry of `probabilities`.

    The theory sums over many values by quadrature, and sizes it from the parameters. Under `jit`
    or `vmap` it cannot: it has a default size times `resolution`, and gives NaN if that is too
    coarse. It warns of this unless `resolution` is given.

    >>> js.Discrete([-1, 0.5, 2], [0.2, 0.5, 0.3])
    Discrete(values=[-1, 0.5, 2], probabilities=[0.2, 0.5, 0.3])
    """

    values: Float[Array, " atom"]
    probabilities: Float[Array, " atom"]

    DESCRIPTORS: ClassVar = {"values": COUPLING, "probabilities": TABLE}

    def __init__(
        self,
        values: ArrayLike | Sequence[float],
        probabilities: ArrayLike | Sequence[float],
        *,
        resolution: int | None = None,
    ) -> None:
        self.set_resolution(resolution)
        self.values = checks.real("values", values, ndim=(1,))
        self.probabilities = checks.probabilities("probabilities", probabilities)
        if self.values.shape != self.probabilities.shape:
            raise ValueError(
                "values and probabilities must have the same length, got "
                f"{self.values.size} and {self.probabilities.size}"
            )

    def atoms(self) -> tuple[Float[Array, " atom"], Float[Array, " atom"]]:
        return self.values, self.probabilities / self.probabilities.sum()


class Gaussian(WeightedLaw):
    """Normally distributed bonds. `resolution` is as for `Discrete`.

    >>> js.Gaussian(mean=1.0, std=0.5)
    Gaussian(mean=1, std=0.5)
    """

    mean: Float[Array, ""]
    std: Float[Array, ""]

    DESCRIPTORS: ClassVar = {"mean": COUPLING, "std": WIDTH}

    def __init__(self, mean: ArrayLike, std: ArrayLike, *, resolution: int | None = None) -> None:
        self.set_resolution(resolution)
        self.mean = self.checked_parameter("mean", mean)
        self.std = self.checked_parameter("std", std)

    def atoms(self) -> tuple[Float[Array, "1"], Float[Array, "1"]]:
        return self.mean[None], jnp.ones(1)

    @property
    def blur(self) -> Float[Array, ""]:
        return self.std


def checked_bond_law(law: object, name: str = "bonds") -> BondLaw:
    return checks.instance(name, law, BondLaw, "PlusMinus, Discrete or Gaussian")  # type: ignore[type-abstract]


def quantile_coupling(
    values: Float[Array, " atom"],
    probabilities: Float[Array, " atom"],
    other_values: Float[Array, " other"],
    other_probabilities: Float[Array, " other"],
) -> Float[Array, "atom other"]:
    """The joint law of two bonds that are the same quantile of their own laws.

    If F and G are the two distribution functions, the joint one is min(F, G). Where a step of F is
    level with one of G there is a kink, and a derivative is the mean of its two sides. At 0 and 1
    there is only one side, and the product F G has the right derivative in each law.
    """
    order, other_order = jnp.argsort(values), jnp.argsort(other_values)
    F, G = jnp.cumsum(probabilities[order]), jnp.cumsum(other_probabilities[other_order])
    f, g = jnp.broadcast_arrays(F[:, None], G[None, :])

    slack = 16 * checks.rounding_unit()
    at_end = (f <= slack) | (f >= 1 - slack)
    where_level = jnp.where(at_end, f * g, (f + g) / 2)
    joint = jnp.where(abs(f - g) <= slack, where_level, jnp.where(f < g, f, g))

    # The last row and column are the two laws themselves, whatever the ties.
    joint = joint.at[:, -1].set(F).at[-1, :].set(G)
    steps = jnp.diff(jnp.diff(joint, axis=0, prepend=0.0), axis=1, prepend=0.0)
    steps -= jax.lax.stop_gradient(jnp.where(steps <= slack, steps, 0))  # Rounding, not weight.
    return steps[jnp.argsort(order)][:, jnp.argsort(other_order)]
