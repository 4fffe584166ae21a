"""Every curve of stationary states in a bracket, at epsilon = 0: the bifurcation diagram.

The diagram is a graph. Its vertices are bifurcations, and its edges are arcs of one stability.

1. Newton's method, from many guesses, finds the states at a few values of the dial.
2. A state that lies on no known arc is followed both ways.
3. An arc ends at the bracket's end or at a bifurcation. The curves that leave a bifurcation are
   found where they pierce a small sphere around it, and each is followed in turn.

The number of arcs is not known beforehand, so this runs on the host and calls compiled steps.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse.model.ensemble import describe
from jaxsparse.theory.asymmetric import bifurcations
from jaxsparse.theory.asymmetric.bifurcations import Bifurcation
from jaxsparse.theory.asymmetric.curves import (
    MOST_TRIALS,
    Arc,
    Curves,
    Waypoint,
    corrected,
    follow,
    neutral_margin,
)

Places = Array | np.ndarray

_SLICES = np.array([0, 1, *(np.arange(1, 12) - 0.0618) / 12])
"""The u at which to look for states. They avoid round values, where bifurcations like to lie."""
_GUESSES = 32
_NEWTON_STEPS = 24
"""A blind guess takes some capped steps before it starts to converge."""
_ON_AN_ARC = 2e-3
"""Three times the furthest that a curve strays from the chord of one step."""
_MOST_ARCS = 500

MESSAGES = {
    "complete": (
        f"every state that was found at {len(_SLICES)} values across the bracket has been followed "
        "to its ends; only a separate loop between two of those values could be missing"
    ),
    "stalled": (
        "a branch may be missing: one could not be followed to its end, because F jumps, the "
        "quadrature is too coarse, or a state is neutral to within rounding; narrow the bracket, "
        "raise the resolution of the bond law, or use float64"
    ),
    "unbalanced": (
        "a branch may be missing: at some value the stable and unstable states that were found "
        "do not alternate as they must; narrow the bracket"
    ),
    "degenerate": (
        "a branch may be missing: several modes turn unstable at one point, as a symmetry makes "
        "them, and any number of branches can start there"
    ),
}


class Piece(NamedTuple):
    """An arc with its ends, which may be bifurcations."""

    places: Float[np.ndarray, "point place"]
    unstable_modes: int
    sign: int
    """The sign of det(-J), which is 1 for a stable state and changes at a fold."""

    @classmethod
    def like(cls, state: Waypoint, places: np.ndarray) -> "Piece":
        return cls(places, int(state.unstable_modes), int(np.sign(np.linalg.det(-state.jacobian))))


@dataclasses.dataclass
class _Vertex:
    bifurcation: Bifurcation
    untravelled: list[Waypoint]

    @property
    def place(self) -> np.ndarray:
        return np.asarray(self.bifurcation.solution.place)


class Atlas:
    """What has been found so far."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.pieces: list[Piece] = []
        self._vertices: list[_Vertex] = []
        self._doubts: set[str] = set()
        self._random = np.random.default_rng(0)
        # Small, but clear of the cube root of rounding, within which a pitchfork is blurred.
        self._radius = max(1e-3, 4 * checks.rounding_unit() ** (1 / 3))

    @property
    def bifurcations(self) -> list[Bifurcation]:
        return [vertex.bifurcation for vertex in self._vertices]

    @property
    def outcome(self) -> str:
        """The gravest of `MESSAGES` that applies."""
        return next((name for name in MESSAGES if name in self._doubts), "complete")

    def explore(self) -> None:
        """Find and follow every curve."""
        for u in _SLICES:
            for state in self._states_at(u):
                if len(self.pieces) > _MOST_ARCS:
                    self._doubts.add("stalled")
                    return
                if not self._is_known(state):
                    self._follow_both_ways(state)
                    self._leave_every_vertex()
        if not all(_is_balanced(self.pieces, u) for u in _SLICES if 0 < u < 1):
            self._doubts.add("unbalanced")

    def _states_at(self, u: float) -> list[Waypoint]:
        guesses = self._random.uniform(-1, 1, (_GUESSES, self.curves.plan.types))
        # Half are uniform states, among them the paramagnet and both absorbing states.
        uniform = np.cos(np.linspace(0, np.pi, _GUESSES // 2 + 1))
        guesses[: uniform.size] = uniform[:, None].round(12)
        places = np.column_stack([guesses, np.full(_GUESSES, u)])
        return self._distinct(_corrected(self.curves, places, places[0], np.True_))

    def _distinct(self, batch: Waypoint) -> list[Waypoint]:
        """The different physical states in a batch."""
        batch, margin = jax.device_get(batch), neutral_margin()
        kept: list[Waypoint] = []
        for index in np.flatnonzero(batch.converged):
            new = Waypoint(*(field[index] for field in batch))
            is_physical = abs(new.place[:-1]).max() <= 1 + margin / 8
            if is_physical and all(abs(new.place - old.place).max() > margin for old in kept):
                kept.append(new)
        return kept

    def _is_known(self, state: Waypoint) -> bool:
        if state.margin < neutral_margin():  # Too close to a bifurcation to start from.
            if not any(_distance(state.place, x.places) < self._radius for x in self.pieces):
                self._doubts.add("stalled")
            return True
        alike = (piece for piece in self.pieces if piece.unstable_modes == state.unstable_modes)
        reach = max(_ON_AN_ARC, self._radius / 4)
        return any(_distance(state.place, piece.places) < reach for piece in alike)

    def _follow_both_ways(self, state: Waypoint) -> None:
        forwards = self._travel(state)
        backwards = self._travel(state._replace(tangent=-state.tangent))
        places = np.concatenate([backwards[::-1], forwards[1:]])
        self.pieces.append(Piece.like(state, places))

    def _leave_every_vertex(self) -> None:
        for vertex in self._vertices:  # The list grows on the way.
            while vertex.untravelled and len(self.pieces) <= _MOST_ARCS:
                start = vertex.untravelled.pop()
                places = np.vstack([vertex.place, self._travel(start)])
                self.pieces.append(Piece.like(start, places))

    def _travel(self, start: Waypoint) -> np.ndarray:
        """The places from `start` to the end of its arc."""
        arc = jax.device_get(_follow(self.curves, start))
        places = arc.places[: arc.filled]
        if arc.left:
            return places
        bifurcation = jax.device_get(_pinpoint(self.curves, arc))
        if not bifurcation.found:
            self._doubts.add("stalled")
            return places
        vertex = self._vertex_of(bifurcation)
        places = np.vstack([places, vertex.place])
        self._mark_arrival(vertex, places)
        return places

    def _vertex_of(self, bifurcation: Bifurcation) -> _Vertex:
        place = np.asarray(bifurcation.solution.place)
        for vertex in self._vertices:
            if np.linalg.norm(vertex.place - place) < self._radius / 4:
                return vertex
        self._vertices.append(_Vertex(bifurcation, self._departures(place, bifurcation.jacobian)))
        return self._vertices[-1]

    def _departures(self, place: np.ndarray, jacobian: Array) -> list[Waypoint]:
        """Where curves pierce a small sphere around a bifurcation."""
        # Every tangent lies in the null space of the Jacobian: a line, or at a crossing a plane.
        _, sizes, directions = np.linalg.svd(np.asarray(jacobian, np.float64))
        null_space = directions[np.count_nonzero(sizes > neutral_margin() ** 0.5) :]
        if len(null_space) > 2:
            self._doubts.add("degenerate")
        found: list[Waypoint] = []
        for _ in range(len(null_space) ** 2 // 2 + 1):
            tangents = self._random.normal(size=(_GUESSES, len(null_space))) @ null_space
            tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
            found.append(_corrected(self.curves, place + self._radius * tangents, place, np.False_))
        return self._distinct(jax.tree.map(lambda *parts: np.concatenate(parts), *found))

    def _mark_arrival(self, vertex: _Vertex, places: np.ndarray) -> None:
        """Strike out the departure that leads back along these places."""
        distances = [_distance(departure.place, places) for departure in vertex.untravelled]
        # Otherwise the arc began inside the sphere, or that departure has been taken already.
        if min(distances, default=np.inf) < self._radius / 4:
            del vertex.untravelled[int(np.argmin(distances))]


def _distance(place: Places, line: np.ndarray) -> float:
    """From a place to the nearest point of a broken line."""
    starts, chords = line, np.diff(line, axis=0, append=line[-1:])
    lengths = np.maximum(np.sum(chords**2, axis=1), np.finfo(line.dtype).tiny)
    along = np.clip(np.sum((place - starts) * chords, axis=1), 0, lengths) / lengths
    return float(np.linalg.norm(starts + along[:, None] * chords - place, axis=1).min())


def _is_balanced(pieces: list[Piece], u: float) -> bool:
    """Whether the states at u have signs that sum to 1, as for any map of the cube into itself.

    The rule says nothing if a state on the cube's surface is unstable.
    """
    total = 0
    for piece in pieces:
        crossings = piece.places[:-1][np.diff(piece.places[:, -1] > u)]
        if piece.unstable_modes and (abs(crossings[:, :-1]) > 1 - neutral_margin()).any():
            return True
        total += piece.sign * len(crossings)
    return total == 1


@program()
def _corrected(curves: Curves, guesses: Places, centre: Places, keep_u: np.bool_) -> Waypoint:
    middle = jnp.asarray(centre)
    # In turn, since side by side every guess would wait for those that never converge.
    return jax.lax.map(lambda x: corrected(curves, x, middle, keep_u, _NEWTON_STEPS), guesses)


@program()
def _follow(curves: Curves, start: Waypoint) -> Arc:
    return follow(curves, start, keep_places=True)


@program()
def _pinpoint(curves: Curves, arc: Arc) -> Bifurcation:
    return bifurcations.pinpoint(curves, arc.last, arc.may_bifurcate)


def readings(curves: Curves, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dial's value and the mean magnetization at each place."""
    longest = 2 * (MOST_TRIALS + 2)  # One shape for every piece, so one program.
    padded = np.resize(places, (longest, places.shape[-1]))
    values, means = (x[: len(places)] for x in jax.device_get(_readings(curves, padded)))
    u = places[:, -1]
    return np.select([u <= 0, u >= 1], np.asarray(curves.interval[:2]), values), means


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _readings(curves: Curves, place: Array) -> tuple[Array, Array]:
    # The dial may change the populations' shares.
    return curves.value(place[-1]), describe(curves.model_at(place[-1])).mean(place[:-1])
