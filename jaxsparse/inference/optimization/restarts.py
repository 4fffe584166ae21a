"""The search for the best optimum: several starts, and tables that grow when they must."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsparse._base import checks
from jaxsparse._base.arrays import on_device
from jaxsparse.inference.objectives import CostPoint, Objective
from jaxsparse.inference.optimization.scoring import Descent, descend
from jaxsparse.inference.optimization.space import Placement, Space, unpack
from jaxsparse.model import Model
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_room_for

_CANDIDATES = 2
"""Random points drawn for each restart, of which the best are taken."""
_MOST_GROWTHS = 4
_SAME_BASIN = 1.0
"""A squared distance in standard errors, and a difference of costs."""
_MIRROR_GAP = 10.0
"""A reflection that costs this much more than the optimum is no rival."""


@jax.jit(static_argnames=("predictor", "placement"))
def _linearized(
    model: Model, x: Array, predictor: Callable[[Model], PyTree], placement: Placement
) -> tuple[PyTree, PyTree]:
    """The predictions, and their derivatives along a first axis. Forward mode suits any method."""

    def predict(x: Array) -> PyTree:
        return predictor(placement.model_at(model, x))

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(predict, (x,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype))


class Optima:
    """The optima found so far. `model` has the fixed parameters and sizes the theory's tables."""

    def __init__(
        self, model: Model, space: Space, objective: Objective, max_steps: int, tick: Callable
    ) -> None:
        self.model, self.space, self.objective, self.max_steps = model, space, objective, max_steps
        self.descents: list[Descent] = []
        self.visited: list[CostPoint] = []
        self.evaluations = 0
        self.obstacle = ""
        self._placement = space.placement(model)
        self._rng, self._tick = np.random.default_rng(0), tick

    def evaluate(self, x: np.ndarray) -> CostPoint | None:
        """The cost and its expansion at `x`, or None where the theory has no answer."""
        result, inside = self._predict(x), self.space.off_edges(x)
        if result is None and (inside != x).any():
            result = self._predict(inside)
        if result is None:
            return None
        point = self.objective.expand(x, *result)
        self.visited.append(point._replace(prediction=None))
        return point

    def _predict(self, x: np.ndarray) -> tuple[PyTree, PyTree] | None:
        self.evaluations += 1
        self._tick()
        # NaN only marks a point to step back from, or a table that the search must enlarge.
        with checks.fixed_sizes_accepted(), jax.debug_nans(False):
            rounded = on_device(x)
            result = _linearized(self.model, rounded, self.objective.predictor, self._placement)
        result = jax.tree.map(lambda leaf: np.asarray(leaf, float), result)
        return result if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)) else None

    @property
    def best(self) -> Descent:
        """The lowest optimum. Of those that tie, the first to have converged."""
        lowest = min(found.point.cost for found in self.descents)
        tied = [found for found in self.descents if found.point.cost <= lowest * (1 + 1e-6) + 0.01]
        return next((found for found in tied if found.converged), tied[0])

    def explore(self, restarts: int) -> None:
        """Descend from the model's own values, unless that is done, and from `restarts` others."""
        if not self.descents:
            self._descend(self.evaluate(self.space.project(self.space.start)))
        drawn = [self.evaluate(self.space.random(self._rng)) for _ in range(_CANDIDATES * restarts)]
        for start in sorted(filter(None, drawn), key=lambda point: point.cost)[:restarts]:
            self._descend(start)
        for _ in range(_MOST_GROWTHS):
            if self.descents:
                break
            if self._grow(self.space.start):
                self._descend(self.evaluate(self.space.project(self.space.start)))
        if not self.descents:
            remedy = self.obstacle or "Lower beta, or raise the bond law's resolution."
            raise ValueError(f"the theory gives no finite prediction at the start. {remedy}")
        if restarts:
            for x in self.space.mirrors(self.best.point.x):
                mirror = self.evaluate(x)
                if mirror and mirror.cost < self.best.point.cost + _MIRROR_GAP:
                    self._descend(mirror)
        self._enlarge_theory()

    def follow_lowest(self) -> bool:
        """Descend again if a point seen since the search, as along a profile, beats its optimum."""
        lowest = min(self.visited, key=lambda point: point.cost)
        better = lowest.cost < self.best.point.cost * (1 - 1e-4) - 0.05
        if better:
            self._descend(self.evaluate(lowest.x))
        return better

    def _descend(self, start: CostPoint | None) -> None:
        if start is not None:
            found = descend(
                self.evaluate, self.space, start, self.max_steps, abandon=self._is_known
            )
            self.descents.append(found)

    def _is_known(self, point: CostPoint) -> bool:
        """Whether a descent has come within the errors of an optimum that is at least as good."""
        for known, converged, *_ in self.descents:
            offset = point.x - known.x
            near = offset @ known.information @ offset < _SAME_BASIN
            if converged and near and known.cost <= point.cost < known.cost + _SAME_BASIN:
                return True
        return False

    def _enlarge_theory(self) -> None:
        """Give the theory more room only for the best descent, since that compiles again."""
        for _ in range(_MOST_GROWTHS):
            best, previous = self.best, self.model
            if best.unsolved is None or not self._grow(best.unsolved):
                return
            try:
                self._descend(self.evaluate(best.point.x))
            except ValueError as error:
                self.model, self.obstacle = previous, str(error)
                return
            self.descents = [found for found in self.descents if found is not best] or [best]

    def _grow(self, x: np.ndarray) -> bool:
        """Enlarge the table of degrees to hold `x`, or else any quadrature. Whether one grew."""
        model = self.model
        try:
            roomier = with_room_for(model, unpack(self.space.shapes, x))
        except ValueError as error:
            self.obstacle = str(error)
            return False
        if _largest_degrees(roomier) != _largest_degrees(model):
            self.model = roomier
        elif model.rule.is_glauber and _has_unequal_bonds(model):
            self.model = model.replace(resolution=2 * (describe(model).chosen_resolution or 1))
        elif not model.rule.is_trusted:
            name = type(model.rule).__name__
            self.obstacle = (
                f"{name}.up gives no probability, or no finite derivative, at some values that "
                f"were tried: bound its parameters with {name}.domains."
            )
        return self.model is not model


def _largest_degrees(model: Model) -> list[int]:
    return [each.degrees.k_max for each in describe(model).types]


def _has_unequal_bonds(model: Model) -> bool:
    """Whether the theory may need a quadrature."""
    kinds = describe(model).kinds
    return len(kinds) > 1 or any(kind.bonds.unit is None for kind in kinds)
