"""The cuts and the forks of the network, stacked into layers of one shape. No number is traced.

While a step is made, a *symbol* crosses each cut: the spin of the node that owns the cut, and
something that this node hears.

    cut       own spin goes   what is heard                                 goes
    link      up              the reader's bond times its spin, if two-way  down
    sum(k)    down            the sum of k inputs                           up
    spin      down            the new spin                                  up

A fork's *table* ties the symbols of its three legs together.

If no spin depends on its own past, the times t, t - 2, ... close among themselves, and need a far
lower rank. The network then has two *sides*: one only speaks, and one only listens. They trade
places after each step. On whole paths there is one side, which does both.

Cuts of like size share a layer, so that the compiled step grows with log k and not with k.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsparse.theory.compressed.blueprint import Blueprint, halves, level_of
from jaxsparse.theory.compressed.couplings import Input, Vector

PARENT, LEFT, RIGHT = 0, 1, 2
"""The legs of a fork."""


class Side(NamedTuple):
    speaks: bool
    listens: bool

    @property
    def partner(self) -> "Side":
        """The side that this one exchanges spins with, and then trades places with."""
        return Side(speaks=self.listens, listens=self.speaks)

    @property
    def spins(self) -> tuple[int, ...]:
        """The values of the own spin that cross a cut. A 0 is silence."""
        return (-1, 1) if self.speaks else (0,)


class LayerName(NamedTuple):
    """The name of a layer. Its kind is "link", "sum", or a leaf: "spin", "empty" or "record"."""

    side: Side
    kind: str
    level: int = 0

    @property
    def twin(self) -> "LayerName":
        return self._replace(side=self.side.partner)

    @property
    def is_leaf(self) -> bool:
        """Leaves have a fixed basis, and are never truncated."""
        return self.kind not in ("link", "sum")


class Cut(NamedTuple):
    """`inputs` counts the node's inputs beyond the cut: those of a sum, or 1 on a two-way link."""

    side: Side
    kind: str
    node_type: int
    inputs: int = 0

    @property
    def place(self) -> LayerName:
        return LayerName(self.side, self.kind, level_of(self.inputs) if self.kind == "sum" else 0)


class Fork(NamedTuple):
    """`degree` is set where the fork is a node, and `input` where it is one input of a node."""

    legs: tuple[Cut, Cut, Cut]
    degree: int | None = None
    input: int | None = None


class Layer(eqx.Module):
    """Cuts whose vectors form one array, with the axes (cut, symbol, old index, column)."""

    place: LayerName = eqx.field(static=True)
    cuts: tuple[Cut, ...] = eqx.field(static=True)
    in_use: Float[Array | np.ndarray, "cut own heard"]
    """1 for a symbol, and 0 for the padding that makes the cuts one size."""

    @property
    def symbols(self) -> int:
        return self.in_use.shape[1] * self.in_use.shape[2]

    def symbol_axis(self, rising: bool) -> int:
        """The axis of `in_use` whose symbol travels up, or down."""
        own, heard = 1, 2
        own_spin_rises = self.place.kind == "link"
        return own if own_spin_rises == rising else heard

    def carries(self, rising: bool) -> bool:
        """Whether anything but silence travels that way."""
        return self.in_use.shape[self.symbol_axis(rising)] > 1


class Rulebook(NamedTuple):
    """What the update rule is asked, for each entry of the tables of a group of nodes."""

    field: Int[Array | np.ndarray, "fork felt summed unit"]
    possible: Float[Array | np.ndarray, "fork felt summed"]


class Group(eqx.Module):
    """Forks whose legs lie in the same three layers, and so form one array of cores.

    Tables have the axes (fork, shared, parent, left, right). Within one node all three legs carry
    the same own spin, which is then the shared axis and costs nothing to match. A group of nodes
    has a `rulebook` in place of a table, since its table changes with the parameters.
    """

    places: tuple[LayerName, LayerName, LayerName] = eqx.field(static=True)
    forks: tuple[Fork, ...] = eqx.field(static=True)
    _rows: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    table: Float[Array | np.ndarray, "fork shared parent left right"] | None
    rulebook: Rulebook | None

    def rows(self, leg: int) -> np.ndarray:
        """Where each fork's cut on this leg lies in its layer."""
        return np.array(self._rows[leg])

    @property
    def has_equal_halves(self) -> bool:
        return all(fork.legs[LEFT] == fork.legs[RIGHT] for fork in self.forks)

    @property
    def degrees(self) -> np.ndarray:
        return np.array([fork.degree for fork in self.forks])

    @property
    def node_types(self) -> np.ndarray:
        return np.array([fork.legs[PARENT].node_type for fork in self.forks])


Key = tuple[LayerName, LayerName, LayerName]


class Tree(eqx.Module):
    blueprint: Blueprint = eqx.field(static=True)
    layers: dict[LayerName, Layer]
    groups: dict[Key, Group]

    def places(self, kind: str) -> list[LayerName]:
        """The layers of one kind. Sums come after those that they are made of."""
        return sorted(place for place in self.layers if place.kind == kind)

    def below(self, place: LayerName) -> list[Key]:
        """The groups of which this layer is the parent."""
        return [key for key in sorted(self.groups) if key[PARENT] == place]

    def above(self, place: LayerName) -> list[tuple[Key, int]]:
        """The groups in which this layer is a child, and on which leg."""
        keys = sorted(self.groups)
        return [(key, leg) for key in keys for leg in (LEFT, RIGHT) if key[leg] == place]

    @property
    def listener(self) -> Side:
        """The side on which the new spins appear."""
        return Side(speaks=self.blueprint.whole_paths, listens=True)


@functools.lru_cache(maxsize=32)
def tree_of(blueprint: Blueprint) -> Tree:
    """The layers and groups for a blueprint."""
    forks = list(all_forks(blueprint))
    heard = hearing(blueprint)
    cuts = sorted({cut for fork in forks for cut in fork.legs})
    layers = {}
    for place, members in _grouped(cuts, lambda cut: cut.place).items():
        layers[place] = _layer(place, members, heard)
    groups = {}
    for key, members in _grouped(forks, lambda fork: tuple(x.place for x in fork.legs)).items():
        groups[key] = _group(members, [layers[place] for place in key], blueprint, heard)
    return Tree(blueprint, layers, groups)


def _grouped(items: list, key: Callable) -> dict:
    return {name: tuple(run) for name, run in itertools.groupby(sorted(items, key=key), key)}


def all_forks(blueprint: Blueprint) -> Iterator[Fork]:
    """Every fork, on every side."""
    both = Side(speaks=True, listens=True)
    sides = [both] if blueprint.whole_paths else [Side(False, True), Side(True, False)]
    for side, node_type in itertools.product(sides, range(len(blueprint.degrees))):
        nodes = list(_node_forks(blueprint, side, node_type))
        yield from nodes
        yield from _sum_forks(blueprint, {fork.legs[LEFT] for fork in nodes})


def _sum(side: Side, node_type: int, count: int) -> Cut:
    return Cut(side, "sum", node_type, count) if count else Cut(side, "empty", 0)


def _node_forks(blueprint: Blueprint, side: Side, node_type: int) -> Iterator[Fork]:
    """A node of each degree, as each kind of reader sees it."""
    readers = [Cut(side, "link", node_type, 0)]
    if any(x.source == node_type and x.back is not None for x in blueprint.inputs):
        readers.append(Cut(side, "link", node_type, 1))
    if blueprint.recorded_steps:
        readers.append(Cut(side, "record", node_type))
    for reader, degree in itertools.product(readers, blueprint.degrees[node_type]):
        others = degree - reader.inputs  # A two-way reader is itself one of the inputs.
        if others >= 0:
            legs = reader, _sum(side, node_type, others), Cut(side, "spin", node_type)
            yield Fork(legs, degree=degree)


def _sum_forks(blueprint: Blueprint, wanted: set[Cut]) -> Iterator[Fork]:
    """The forks that make up these sums, down to single inputs."""
    pending = {cut for cut in wanted if cut.kind == "sum"}
    while pending:
        cut = max(pending)  # The largest first, so that none comes up twice.
        pending.remove(cut)
        if cut.inputs > 1:
            left, right = (cut._replace(inputs=half) for half in halves(cut.inputs))
            pending |= {left, right}
            yield Fork((cut, left, right))
            continue
        for index, kind in enumerate(blueprint.inputs):
            if kind.target == cut.node_type:
                link = Cut(cut.side.partner, "link", kind.source, int(kind.back is not None))
                yield Fork((cut, link, _sum(cut.side, 0, 0)), input=index)


def _times(spin: int, vector: Vector) -> Vector:
    return tuple(spin * multiple for multiple in vector)


def _plus(first: Vector, second: Vector) -> Vector:
    return tuple(x + y for x, y in zip(first, second, strict=True))


Hearing = Callable[[Cut], list[Vector]]


def hearing(blueprint: Blueprint) -> Hearing:
    """A function from a cut to the fields that can cross it."""
    silence = [(0,) * len(blueprint.units)]

    def of_either_sign(couplings: list[Vector]) -> list[Vector]:
        return sorted({_times(spin, coupling) for coupling in couplings for spin in (-1, 1)})

    @functools.cache
    def heard(cut: Cut) -> list[Vector]:
        if cut.side.listens and cut.kind == "spin":
            return [(-1,), (1,)]
        if not cut.side.listens or cut.inputs == 0:
            return silence
        if cut.kind == "link":
            readers = (x for x in blueprint.inputs if x.source == cut.node_type)
            return of_either_sign([x.back for x in readers if x.back is not None])
        if cut.inputs == 1:
            own = (x for x in blueprint.inputs if x.target == cut.node_type)
            return of_either_sign([x.coupling for x in own])
        left, right = (heard(cut._replace(inputs=half)) for half in halves(cut.inputs))
        return sorted({_plus(x, y) for x in left for y in right})

    return heard


def _layer(place: LayerName, cuts: tuple[Cut, ...], heard: Hearing) -> Layer:
    counts = np.array([len(heard(cut)) for cut in cuts])
    in_use = np.arange(counts.max()) < counts[:, None, None]
    in_use = np.repeat(in_use, len(place.side.spins), axis=1)
    return Layer(place, cuts, in_use.astype(np.float32))


def _group(
    forks: tuple[Fork, ...], layers: list[Layer], blueprint: Blueprint, heard: Hearing
) -> Group:
    places = layers[PARENT].place, layers[LEFT].place, layers[RIGHT].place
    rows = tuple(
        tuple(layer.cuts.index(fork.legs[leg]) for fork in forks)
        for leg, layer in enumerate(layers)
    )
    if forks[0].degree is not None:
        return Group(places, forks, rows, None, _rulebook(forks, layers, blueprint, heard))
    tables = [
        _adding_table(fork, layers, heard)
        if fork.input is None
        else _input_table(fork, blueprint.inputs[fork.input], layers, heard)
        for fork in forks
    ]
    return Group(places, forks, rows, np.stack(tables), None)


def _adding_table(fork: Fork, layers: list[Layer], heard: Hearing) -> np.ndarray:
    """1 where the parent's sum is that of its two halves."""
    total, left, right = map(heard, fork.legs)
    row_of = {vector: row for row, vector in enumerate(total)}
    table = np.zeros([layer.in_use.shape[2] for layer in layers], np.float32)
    for (i, x), (j, y) in itertools.product(enumerate(left), enumerate(right)):
        table[row_of[_plus(x, y)], i, j] = 1
    return np.stack([table for _ in fork.legs[PARENT].side.spins])


def _input_table(fork: Fork, kind: Input, layers: list[Layer], heard: Hearing) -> np.ndarray:
    """1 where each end hears its bond times the other's spin. The two ends share no spin."""
    reader, source, _ = fork.legs
    table = np.zeros([size for layer in layers for size in layer.in_use.shape[1:]], np.float32)
    back = kind.back or _times(0, kind.coupling)
    for i, reader_spin in enumerate(reader.side.spins):
        for j, source_spin in enumerate(source.side.spins):
            term = heard(reader).index(_times(source_spin, kind.coupling))
            felt = heard(source).index(_times(reader_spin, back))
            table[i, term, j, felt, i, 0] = 1
    return table.reshape(1, *(layer.symbols for layer in layers))


def _rulebook(
    forks: tuple[Fork, ...], layers: list[Layer], blueprint: Blueprint, heard: Hearing
) -> Rulebook:
    """A node's field is what it feels from its reader, plus the sum of its other inputs."""
    shape = len(forks), layers[PARENT].in_use.shape[2], layers[LEFT].in_use.shape[2]
    field, possible = (
        np.zeros((*shape, len(blueprint.units)), np.int32),
        np.zeros(shape, np.float32),
    )
    for row, fork in enumerate(forks):
        felt, summed = np.array(heard(fork.legs[PARENT])), np.array(heard(fork.legs[LEFT]))
        field[row, : len(felt), : len(summed)] = felt[:, None] + summed[None, :]
        possible[row, : len(felt), : len(summed)] = 1
    return Rulebook(field, possible)
