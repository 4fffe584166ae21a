"""In-degree distributions p(k)."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model.parameters import TABLE, Descriptor, Part, Tabulated

LARGEST_DEGREE = 10**7
POISSON_TAIL = 1e-10
"""The largest share of links that a Poisson table may leave out."""
_SPARE_TABLE = 128
"""The least length of a Poisson table with room to spare. It holds any c up to 68."""


class DegreeLaw(Part):
    """A law on 0..k_max. `k_min` and `k_max` are static bounds on its support."""

    if TYPE_CHECKING:  # Subclasses provide these as fields, properties or constants.

        def __getattr__(self, name: str) -> Any: ...

    @abc.abstractmethod
    def pmf(self) -> Float[Array, " k"]:
        """p(k) for k = 0..k_max."""

    @property
    def mean_degree(self) -> Float[Array, ""]:
        """The mean degree c."""
        return jnp.sum(self.pmf() * np.arange(self.k_max + 1, dtype=checks.working_float()))

    def excess_pmf(self) -> Float[Array, " k"]:
        """(k + 1) p(k + 1) / c: the law of a node's other inputs, seen along one of them.

        It has max(k_max, 1) entries. Without any links it puts all weight on zero.
        """
        if self.k_max == 0:
            return jnp.ones(1)
        links = self.pmf()[1:] * jnp.arange(1.0, self.k_max + 1)
        total = links.sum()
        unlinked = (jnp.arange(self.k_max) == max(self.k_min - 1, 0)).astype(links.dtype)
        return jnp.where(total > 0, links / jnp.where(total > 0, total, 1), unlinked)

    # A law with no largest degree is held in a table, whose length limits its parameters.

    def with_spare_degrees(self) -> Self:
        """The same law with room for larger parameters, for solvers that are cheap in k_max."""
        return self

    def with_fixed_table(self) -> Self:
        """The same law with a table that keeps its length, whatever its parameters become."""
        return self

    def reachable_domain(self, name: str) -> checks.Domain:
        """The part of a parameter's domain that the present table holds."""
        return self.DESCRIPTORS[name].domain


def checked_degree_law(law: object) -> DegreeLaw:
    return checks.instance("degrees", law, DegreeLaw, "Regular, Poisson, PowerLaw or Degrees")  # type: ignore[type-abstract]


class Regular(DegreeLaw):
    """Every node has exactly `c` inputs. `c` is structure: a new value recompiles.

    >>> js.Regular(3).pmf().tolist()
    [0.0, 0.0, 0.0, 1.0]
    """

    c: int = eqx.field(static=True)

    def __init__(self, c: int) -> None:
        self.c = checks.integer("c", c, 0, LARGEST_DEGREE)

    @property
    def k_min(self) -> int:
        return self.c

    @property
    def k_max(self) -> int:
        return self.c

    def pmf(self) -> Float[Array, " k"]:
        return jnp.zeros(self.c + 1).at[self.c].set(1)


def _poisson_table_size(c: float) -> int:
    """The first of 24, 32, 48, 64, ... that holds the tail, so that nearby c share a size."""
    size = 24
    while scipy.special.gammainc(size, c) > POISSON_TAIL / 2:
        size = size * 4 // 3 if size % 3 == 0 else size * 3 // 2
    return size


def _known_c(c: Array) -> float:
    """c as a number to size a table by, or 0 if it is hidden or outside its domain."""
    value = checks.known(c)
    return float(value) if value is not None and 0 <= float(value) <= LARGEST_DEGREE else 0.0


class Poisson(DegreeLaw):
    """Poisson in-degrees of mean `c`: the directed Erdős-Rényi graph.

    `k_max` is the length of the table, not a cut-off: it must leave out less than 1e-10 of the
    links. By default it is chosen from `c` (24 for c up to 4.3) and grows under `replace`. Under
    `jit` or `vmap` it cannot grow, and a `c` that outruns it gives NaN, so a traced `c` without
    `k_max` draws a warning. For a law that is truncated on purpose, use `Degrees`.

    >>> js.Poisson(3.0).k_max
    24
    """

    c: Float[Array, ""]
    k_max: int = eqx.field(static=True)
    _automatic: bool = eqx.field(static=True)

    k_min: ClassVar[int] = 0
    DESCRIPTORS: ClassVar = {"c": Descriptor(checks.Domain(0, LARGEST_DEGREE / 2), "degree")}

    def __init__(self, c: ArrayLike, k_max: int | None = None) -> None:
        self.c = self.checked_parameter("c", c)
        self._automatic = k_max is None
        known = _known_c(self.c)
        if k_max is None:
            self.k_max = _poisson_table_size(known)
            self._warn_if_hidden()
            return
        self.k_max = checks.integer("k_max", k_max, 1, LARGEST_DEGREE)
        tail = scipy.special.gammainc(self.k_max, known)
        if tail > POISSON_TAIL:
            raise ValueError(
                f"k_max={self.k_max} cuts {tail:.1e} of the links from the tail of a Poisson law "
                f"with c={known:g}, and at most {POISSON_TAIL:g} is allowed. Use k_max=None or "
                f"{_poisson_table_size(known)}, or give a truncated law as Degrees(probabilities)"
            )

    @classmethod
    def with_table(cls, c: ArrayLike, k_max: int, grows: bool) -> Self:
        """The law with a table of this length, which `grows` with c or not."""
        law = cls(c, k_max)
        object.__setattr__(law, "_automatic", bool(grows))
        return law

    @property
    def grows(self) -> bool:
        """Whether the table follows c, because the user gave no `k_max`."""
        return self._automatic

    def with_values(self, **changes: Any) -> Self:
        c = changes.get("c", self.c)
        if "k_max" in changes or not self.grows:
            return type(self)(c, changes.get("k_max", self.k_max))
        # Never shrinking the table keeps compiled functions valid.
        c = self.checked_parameter("c", c)
        needed = _poisson_table_size(_known_c(c))
        law = self.with_table(c, max(needed, self.k_max), grows=True)
        if "c" in changes:
            law._warn_if_hidden()
        return law

    def _warn_if_hidden(self) -> None:
        if checks.known(self.c) is None:
            checks.warn_of_fixed_size(
                f"the table of Poisson cannot follow a traced c. It has k_max={self.k_max}, so "
                f"results may be NaN past c={self._largest_c():.3g}",
                "Give Poisson a k_max of about 2 c + 20, for the largest c",
            )

    def _largest_c(self) -> float:
        """The largest c whose tail the table holds."""
        return float(scipy.special.gammaincinv(self.k_max, POISSON_TAIL))

    def with_spare_degrees(self) -> Self:
        if not self.grows:
            return self
        return type(self)(self.c, max(_SPARE_TABLE, 2 * self.k_max))

    def with_fixed_table(self) -> Self:
        return type(self)(self.c, self.k_max)

    def reachable_domain(self, name: str) -> checks.Domain:
        return checks.Domain(0, self._largest_c())

    def is_consistent(self) -> Bool[Array, ""]:
        return self.c <= self._largest_c() * (1 + 1e-6)  # The end itself may be in float32.

    @property
    def mean_degree(self) -> Float[Array, ""]:
        return self.c

    def pmf(self) -> Float[Array, " k"]:
        # Ratios multiplied outward from the mode neither overflow nor take log(0) at c = 0.
        k = np.arange(1, self.k_max + 1, dtype=checks.working_float())
        above = k > jax.lax.stop_gradient(self.c)
        rising = jnp.cumprod(jnp.where(above, self.c / k, 1))
        falling = jax.lax.cumprod(
            jnp.where(above, 1, k / jnp.where(above, 1, self.c)), reverse=True
        )
        table = jnp.append(1.0, rising) * jnp.append(falling, 1.0)
        return table / table.sum()


class PowerLaw(DegreeLaw):
    """p(k) proportional to k^-gamma for k_min <= k <= k_max.

    >>> print(js.PowerLaw(1.0, 1, 2).pmf().round(3))
    [0.    0.667 0.333]
    """

    gamma: Float[Array, ""]
    k_min: int = eqx.field(static=True)
    k_max: int = eqx.field(static=True)

    DESCRIPTORS: ClassVar = {"gamma": Descriptor(checks.FINITE, "exponent")}

    def __init__(self, gamma: ArrayLike, k_min: int, k_max: int) -> None:
        self.gamma = self.checked_parameter("gamma", gamma)
        self.k_min = checks.integer("k_min", k_min, 1, LARGEST_DEGREE)
        self.k_max = checks.integer("k_max", k_max, self.k_min, LARGEST_DEGREE)

    def pmf(self) -> Float[Array, " k"]:
        log_k = jnp.log(jnp.arange(self.k_min, self.k_max + 1, dtype=float))
        return jnp.pad(jax.nn.softmax(-self.gamma * log_k), (self.k_min, 0))


class Degrees(DegreeLaw, Tabulated):
    """Any table of probabilities, indexed from k = 0.

    Results depend on the table divided by its sum, so a gradient is that of the normalised law.

    >>> js.Degrees.from_sequence([1, 1, 3, 0]).pmf().tolist()
    [0.25, 0.5, 0.0, 0.25]
    """

    probabilities: Float[Array, " k"]

    k_min: ClassVar[int] = 0
    DESCRIPTORS: ClassVar = {"probabilities": TABLE}

    def __init__(self, probabilities: ArrayLike | Sequence[float]) -> None:
        self.probabilities = checks.probabilities("probabilities", probabilities)

    @classmethod
    def from_sequence(cls, ks: ArrayLike | Sequence[int]) -> "Degrees":
        """The empirical law of a list of in-degrees, one per node."""
        if checks.is_traced(ks):
            raise TypeError("ks fixes the length of the table, so it cannot be a traced value")
        checks.real("ks", ks, checks.Domain(0, LARGEST_DEGREE), ndim=(1,))
        degrees = np.asarray(ks)
        if degrees.size == 0 or (degrees % 1).any():
            raise ValueError(
                f"ks must be one or more whole numbers, got {checks.describe(degrees)}"
            )
        return cls(np.bincount(degrees.astype(int)) / degrees.size)

    @property
    def k_max(self) -> int:
        return self.probabilities.shape[-1] - 1

    def pmf(self) -> Float[Array, " k"]:
        return self.probabilities / self.probabilities.sum()
