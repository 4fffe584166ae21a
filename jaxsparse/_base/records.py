"""What models and results share: a readable display, and a status that survives `jit`."""

import dataclasses
import functools
import html
import operator
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxsparse._base import checks

_WIDTH = 80


def has_values(tree: object) -> bool:
    """Whether every leaf holds numbers, unlike a tracer or what `jax.eval_shape` returns."""
    numbers = jax.Array | np.ndarray | np.generic | int | float
    return not checks.is_traced(tree) and all(isinstance(x, numbers) for x in jax.tree.leaves(tree))


def _listed(opening: str, parts: list[str], closing: str) -> str:
    """The parts on one line if they fit, and otherwise each on its own."""
    if sum(len(part) + 2 for part in parts) <= _WIDTH:
        return opening + ", ".join(parts) + closing
    lines = "".join(f"{part},\n" for part in parts)
    return f"{opening}\n{textwrap.indent(lines, '  ')}{closing}"


def _show(value: object) -> str:
    if isinstance(value, dict):
        return _listed("{", [f"{key!r}: {_show(item)}" for key, item in value.items()], "}")
    if type(value) is tuple and len(value) > 1:
        return f"({', '.join(map(_show, value))})"
    if not isinstance(value, jax.Array | np.ndarray | jax.ShapeDtypeStruct):
        return repr(value)
    if not has_values(value) or value.ndim > 1 or not getattr(value, "is_fully_addressable", 1):
        return f"<{value.dtype} array of shape {value.shape}>"
    style: Any = {"float_kind": lambda x: f"{x:.6g}"}
    text = np.array2string(
        np.asarray(value), threshold=8, separator=", ", formatter=style, max_line_width=200
    )
    return text if value.size <= 8 else f"{text} ({value.size} values)"


class Record(eqx.Module):
    """An immutable pytree that shows its public fields, as text or as a notebook table."""

    def _rows(self) -> dict[str, Any]:
        """What to display. Subclasses override it to add derived values."""
        names = (field.name for field in dataclasses.fields(self))
        shown = {name: getattr(self, name) for name in names if not name.startswith("_")}
        return {name: value for name, value in shown.items() if value is not None}

    def _shown(self) -> dict[str, str]:
        shown: dict[str, str] = {}

        def fill(record: Record) -> None:
            shown.update((name, _show(value)) for name, value in record._rows().items())

        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(self)):
            jax.eval_shape(fill, self)  # Derived rows can do without values only as tracers.
        else:
            fill(self)
        return shown

    def __repr__(self) -> str:
        parts = [f"{name}={text}" for name, text in self._shown().items()]
        return _listed(f"{type(self).__name__}(", parts, ")")

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._shown().items()
        )
        return f"<table><caption {left}><b>{type(self).__name__}</b></caption>{rows}</table>"


class Status(eqx.Module):
    """How a search ended: one named outcome per batch element, each with a message.

    `status == "found"` compares by name, elementwise and also under `jit`. `str(status)` is the
    message, `"text" in status` searches it, and `status[i]` picks from a batch. An outcome
    "found/discontinuous" is a variant of "found": it has that name, and a message of its own.
    """

    code: Int[Array, "..."]
    outcomes: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @classmethod
    def first(cls, messages: Mapping[str, str], **conditions: ArrayLike) -> "Status":
        """The first outcome whose condition holds, or else the first entry of `messages`."""
        names = list(messages)
        code = jnp.zeros((), jnp.int32)
        for name, condition in reversed(conditions.items()):
            code = jnp.where(condition, names.index(name), code)
        return cls(code, tuple(messages.items()))

    @property
    def name(self) -> Any:
        """The outcome's short name, or an array of names for a batch."""
        names = np.array(self._names)[np.asarray(self.code)]
        return names if names.ndim else str(names)

    @property
    def _names(self) -> list[str]:
        return [key.partition("/")[0] for key, _ in self.outcomes]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.outcomes == other.outcomes and self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        checks.choice("a status", other, dict.fromkeys(self._names))
        variants = [self.code == code for code, name in enumerate(self._names) if name == other]
        return functools.reduce(operator.or_, variants)

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return not equal if isinstance(equal, bool) else ~equal

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index], self.outcomes)

    def __iter__(self) -> Iterator["Status"]:
        return (Status(code, self.outcomes) for code in self.code)

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def __str__(self) -> str:
        if checks.is_traced(self.code):
            return "<traced>"
        if not has_values(self.code):
            return _show(self.code)
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        lines = [f"{self._names[code]}: {self.outcomes[code][1]}" for code in codes]
        if np.ndim(self.code) == 0:
            return lines[0]
        return "; ".join(f"{count} x {line}" for count, line in zip(counts, lines, strict=True))

    def __repr__(self) -> str:
        return f"Status({str(self)!r})"
