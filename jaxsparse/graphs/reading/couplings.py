"""From a cell to a coupling: numbers in either decimal convention, signs and words."""

import array
import copy
import math
import re
from collections.abc import Mapping

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.advice import option
from jaxsparse.graphs.reading.rows import clean

_POSITIVE = """+ pos positive plus up activation activate activates activating activator activated
    excitation excite excites excitatory exc stimulation stimulates induction induces promotes
    stimulate stimulatory upregulate
    upregulation upregulates increase increases ferromagnetic"""
_NEGATIVE = """- neg negative minus down repression repress represses repressing repressor repressed
    inhibition inhibit inhibits inhibiting inhibitor inhibitory inh suppression suppresses
    inactivates inactivation downregulate
    downregulation downregulates decrease decreases antiferromagnetic"""
WORDS = dict.fromkeys(_POSITIVE.split(), 1.0) | dict.fromkeys(_NEGATIVE.split(), -1.0)
FLAGS = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(
    ["false", "f", "no", "n"], 0.0
)
MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "#ref!", "#name?"}

_DASHES = dict.fromkeys(map(ord, "−–‐‑"), "-")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\u202f]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = re.compile(r"-?(?:\d+\.(?:\d\d?|\d{4,})|0\.\d+)(?:[eE][+-]?\d+)?")
_CACHED = 4096


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell.translate(_DASHES)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    """Whether a clean cell is a number in either convention."""
    cell = cell.translate(_DASHES)
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _word(cell: str) -> str:
    return re.sub(r"(?<=[^\W\d])[-_ ](?=[^\W\d])", "", cell.translate(_DASHES).casefold())


class Vocabulary:
    """The built-in words and the user's, in any letter case."""

    def __init__(self, words: Mapping[str, float] | None) -> None:
        words = checks.instance("words", {} if words is None else words, Mapping, "a dict")  # type: ignore[type-abstract]
        self._values = dict(WORDS)
        for word, value in words.items():
            checks.real(f"words[{word!r}]", value)
            self._values[_word(clean(str(word)))] = float(value)

    def with_defaults(self, words: Mapping[str, float]) -> "Vocabulary":
        """A copy that also knows the `words` of one format or column."""
        wider = copy.copy(self)
        wider._values = {**words, **self._values}
        return wider

    def get(self, cell: str) -> float | None:
        """The coupling that a clean cell names, if it is a known word."""
        return self._values.get(_word(cell))

    def is_coupling(self, cell: str) -> bool:
        """Whether a clean cell is a number or a known word."""
        return self.get(cell) is not None or is_number(cell)


class NumberColumn:
    """Collects one column. A number such as 1,234 waits until the file shows its decimal mark."""

    def __init__(self, what: str, decimal: str | None, delimiter: str) -> None:
        self._what = what
        self._decimal = decimal
        self._delimiter = delimiter
        self._evidence = option(decimal=decimal)
        self._values = array.array("d")
        self._cache: dict[str, float] = {}
        self._undecided: list[tuple[int, int, str]] = []
        self._has_integers = False

    def add(self, cell: str, line: int) -> None:
        """Append the value in `cell`."""
        value = self._cache.get(cell)
        if value is None:
            if self._decimal == "." and _PLAIN.fullmatch(cell):
                value = float(cell)
            else:
                value = self._parse(clean(cell), line)
            if math.isinf(value):
                raise ValueError(f"line {line}: {self._what} {cell!r} is too large to be finite")
            if len(self._cache) < _CACHED and not math.isnan(value):
                self._cache[cell] = value
        self._values.append(value)

    def _parse(self, cell: str, line: int) -> float:
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"line {line}: {self._what} must be a number, got {cell!r}")
        if len(readings) == 2 and readings["."] == readings[","]:
            self._has_integers = True
            return readings["."]
        if self._decimal is None:
            if len(readings) == 2:
                self._undecided.append((len(self._values), line, cell))
                return math.nan
            (self._decimal,) = readings
            self._evidence = f"{cell!r} on line {line}"
        if self._decimal not in readings:
            raise ValueError(
                f"line {line}: the number {cell!r} has another decimal mark than "
                f"{self._evidence}; use one mark throughout the file"
            )
        return readings[self._decimal]

    def finish(self) -> np.ndarray:
        """All the values."""
        values = np.array(self._values)
        if self._undecided:
            mark = self._decimal or self._customary_mark()
            for index, _, cell in self._undecided:
                values[index] = _readings(cell)[mark]
        return values

    def _customary_mark(self) -> str:
        """Semicolons go with decimal commas, and every other delimiter with points."""
        usual, other = ",." if self._delimiter == ";" else ".,"
        odd = [(line, cell) for _, line, cell in self._undecided if other in cell]
        if not odd:
            return usual
        if other == "." and len(odd) == len(self._undecided) and not self._has_integers:
            return "."
        line, cell = odd[0]
        readings = _readings(cell)
        raise ValueError(
            f"line {line}: the number {cell!r} is ambiguous: pass {option(decimal='.')} to read it "
            f"as {readings['.']:g}, or {option(decimal=',')} to read it as {readings[',']:g}"
        )


class CouplingColumn(NumberColumn):
    """A column of numbers, signs and words."""

    def __init__(self, vocabulary: Vocabulary, decimal: str | None, delimiter: str) -> None:
        super().__init__("the coupling", decimal, delimiter)
        self._vocabulary = vocabulary

    def _parse(self, cell: str, line: int) -> float:
        named = self._vocabulary.get(cell)
        if named is not None:
            return named
        if not is_number(cell):
            problem = f"unknown coupling {cell[:60]!r}" if cell else "the coupling is missing"
            likely = 1 if cell and cell.casefold() not in MISSING else 0
            raise ValueError(
                f"line {line}: {problem}. Give its value, as in "
                f"{option(words={cell[:60]: likely})}, choose another column with "
                f"{option(coupling=...)}, or give up all weights and signs with "
                f"{option(coupling=False)}"
            )
        return super()._parse(cell, line)
