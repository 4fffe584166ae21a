"""The search for the best optimum: several starts, and tables that grow when they must."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.inference import tables
from jaxsparse.inference.objectives import Objective
from jaxsparse.inference.scoring import Climb, Point, climb
from jaxsparse.inference.space import Layout, Space, unpack
from jaxsparse.model import Model, Poisson

_CANDIDATES = 2
_MOST_GROWTHS = 4
_SAME_BASIN = 1.0
_MIRROR_GAP = 10.0


@functools.partial(jax.jit, static_argnames=("predictor", "layout"))
def _linearized(model: Model, x: Array, predictor: Any, layout: Layout) -> tuple[Any, Any]:
    def predict(x: Array) -> Any:
        return predictor(model.replace(**unpack(layout, x)))

    def along(direction: Any) -> Any:
        return jax.jvp(predict, (x,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(x.size, dtype=x.dtype))


class Search:
    """The optima found so far. `model` has the fixed parameters and sizes the theory's tables."""

    def __init__(
        self, model: Model, space: Space, objective: Objective, max_steps: int, tick: Callable
    ) -> None:
        self.model, self.space, self.objective, self.max_steps = model, space, objective, max_steps
        self.climbs: list[Climb] = []
        self.visited: list[Point] = []
        self.evaluations = 0
        self.obstacle = ""
        self._rng, self._tick = np.random.default_rng(0), tick

    def evaluate(self, x: np.ndarray) -> Point | None:
        self.evaluations += 1
        self._tick()
        rounded = tables.on_device(x)
        with checks.fixed_sizes_accepted():  # The search grows them itself.
            result = _linearized(self.model, rounded, self.objective.predictor, self.space.layout)
        result = jax.tree.map(lambda leaf: np.asarray(leaf, float), result)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            return None
        point = self.objective.expand(x, *result)
        self.visited.append(point._replace(prediction=None))
        return point

    @property
    def best(self) -> Climb:
        """The lowest optimum. Of those that tie, the first to have converged."""
        lowest = min(found.point.cost for found in self.climbs)
        tied = [found for found in self.climbs if found.point.cost <= lowest * (1 + 1e-6) + 0.01]
        return next((found for found in tied if found.converged), tied[0])

    def explore(self, restarts: int) -> None:
        """Climb from the model's own values, if that is still to do, and from `restarts` others."""
        if not self.climbs:
            self._climb(self.evaluate(self.space.project(self.space.start)))
        drawn = [self.evaluate(self.space.random(self._rng)) for _ in range(_CANDIDATES * restarts)]
        for start in sorted(filter(None, drawn), key=lambda point: point.cost)[:restarts]:
            self._climb(start)
        for _ in range(_MOST_GROWTHS):
            if self.climbs:
                break
            if self._grow(self.space.start):
                self._climb(self.evaluate(self.space.project(self.space.start)))
        if not self.climbs:
            raise ValueError(
                "the theory gives no finite prediction at the starting values; for Gaussian or "
                f"Discrete bonds, lower beta or raise resolution. {self.obstacle}"
            )
        if restarts:
            for x in self.space.mirrors(self.best.point.x):
                mirror = self.evaluate(x)
                if mirror and mirror.cost < self.best.point.cost + _MIRROR_GAP:
                    self._climb(mirror)
        self._pass_walls()

    def follow_lowest(self) -> bool:
        """Climb again if a point seen since the search, as along a profile, beats its optimum."""
        lowest = min(self.visited, key=lambda point: point.cost)
        better = lowest.cost < self.best.point.cost * (1 - 1e-4) - 0.05
        if better:
            self._climb(self.evaluate(lowest.x))
        return better

    def _climb(self, start: Point | None) -> None:
        if start is not None:
            found = climb(self.evaluate, self.space, start, self.max_steps, abandon=self._is_known)
            self.climbs.append(found)

    def _is_known(self, point: Point) -> bool:
        """Whether a climb has come within the errors of an optimum that is at least as good."""
        for known, converged, *_ in self.climbs:
            offset = point.x - known.x
            near = offset @ known.information @ offset < _SAME_BASIN
            if converged and near and known.cost <= point.cost < known.cost + _SAME_BASIN:
                return True
        return False

    def _pass_walls(self) -> None:
        """Give the theory more room only for the best climb, since that compiles again."""
        for _ in range(_MOST_GROWTHS):
            best, previous = self.best, self.model
            if best.wall is None or not self._grow(best.wall):
                return
            try:
                self._climb(self.evaluate(best.point.x))
            except ValueError as error:
                self.model, self.obstacle = previous, str(error)
                return
            self.climbs = [found for found in self.climbs if found is not best] or [best]

    def _grow(self, x: np.ndarray) -> bool:
        values, model = unpack(self.space.layout, x), self.model
        if "c" in values and isinstance(model.degrees, Poisson):
            try:
                self.model = model.replace(c=values["c"])
            except ValueError as error:
                self.obstacle = str(error)
                return False
            if self.model.degrees.k_max > model.degrees.k_max:
                return True
        if hasattr(model.bonds, "resolution"):
            self.model = model.replace(resolution=2 * model.bonds.resolution)
            return True
        return False
