"""`save` and `load`: an object becomes a tree of JSON whose leaves name arrays."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxsparse._base import archive, checks
from jaxsparse.model import Rule
from jaxsparse.storage.catalogue import CATALOGUE, Entry

Node = dict | list | str | float | None
"""A piece of the JSON in a file's header."""

_KIND = "object"
_NAMES = {entry.cls: name for name, entry in CATALOGUE.items()}


class _FromLaterRelease(ValueError):
    pass


class _NeedsRule(ValueError):
    pass


def save(path: str | os.PathLike, obj: object) -> None:
    """Write a model, a graph, a result or an array, or a dict, list or tuple of them.

    The file is one .npz without pickles, written exactly to `path`. It replaces an existing file
    only once it is complete. Every later release can load it. A rule of your own is saved as its
    name and parameters.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, m0=0.4)
    >>> js.save("run.npz", {"model": model, "theory": js.evolve(model, 1)})
    >>> js.load("run.npz")["model"].bonds
    PlusMinus(eta=0.4, J=1)
    """
    path = archive.as_path(path)
    encoder = _Encoder()
    tree = encoder.encode(obj, "obj")
    try:
        _decode(tree, lambda name: encoder.arrays[name], encoder.rules)
    except (TypeError, ValueError) as error:
        # Pytree operations can make objects that their constructors would refuse.
        raise ValueError(
            f"obj could not be loaded again, so it was not saved: {error}. For a batch of models "
            "or a gradient, save its arrays, such as model.parameters"
        ) from None
    archive.write(path, _KIND, {"object": tree}, encoder.arrays)


def load(path: str | os.PathLike, *, rules: Iterable[type[Rule]] = ()) -> Any:
    """Read what `save` wrote. Nothing in the file is run as code.

    A truncated or foreign file, or one from a later format, raises `ValueError`. While JAX is in
    float32, float64 values are rounded, with a warning.

    Args:
        path: the file.
        rules: the classes of any rules of your own that the file holds, such as `[MyRule]`.

    Returns:
        The object that was saved.
    """
    classes = list(rules) if isinstance(rules, Iterable) else [rules]
    if not all(isinstance(cls, type) and issubclass(cls, Rule) for cls in classes):
        raise TypeError(f"rules must be a list of subclasses of Rule, got {checks.describe(rules)}")
    by_name = {cls.__name__: cls for cls in classes}
    header, arrays = archive.read(path, _KIND)
    rounded: list[str] = []
    try:
        obj = _decode(header["object"], lambda x: _narrowed(x, arrays[x], rounded), by_name)
    except _FromLaterRelease as error:
        raise ValueError(f"{path} is from a newer release: {error}; upgrade jaxsparse") from None
    except (OverflowError, _NeedsRule) as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}") from error
    if rounded:
        warnings.warn(
            f"{path} holds float64 values, which lose precision because JAX is in float32 "
            f"({len(rounded)} arrays, such as {rounded[0]}). To keep them, call "
            'jax.config.update("jax_enable_x64", True) before loading',
            stacklevel=2,
        )
    return obj


class _Encoder:
    """Turns objects into JSON, and collects the arrays and the user's rules that it meets.

    Each method is told `where` its value is reached, for messages and for the arrays' names.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.rules: dict[str, type[Rule]] = {}

    def encode(self, value: object, where: str) -> Node:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"{where} is traced: call save outside jit, vmap and grad")
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, str):
            return self._array(value, where)
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{where}.{index}") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return self._dict(value, where)
        if isinstance(value, Rule) and type(value) not in _NAMES:
            return self._users_rule(value, where)
        return self._catalogued(value, where)

    def _array(self, value: jax.Array | np.ndarray | np.generic, where: str) -> Node:
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        if is_key or value.dtype.kind not in "biufc":
            raise TypeError(f"{where} cannot be saved: it is an array of {value.dtype}")
        name = where.removeprefix("obj.")
        if name in self.arrays or name == "header" or not name.replace(".", "_").isidentifier():
            name = f"array-{len(self.arrays)}"
        self.arrays[name] = np.asarray(value)
        return {"array": name}

    def _dict(self, value: dict, where: str) -> Node:
        pairs = [
            [self.encode(key, f"a key of {where}"), self.encode(item, f"{where}.{key}")]
            for key, item in value.items()
        ]
        return {"dict": pairs}

    def _users_rule(self, rule: Rule, where: str) -> Node:
        name = type(rule).__name__
        if self.rules.setdefault(name, type(rule)) is not type(rule):
            raise TypeError(f"{where} cannot be saved: the file has another rule named {name}")
        return {"rule": name, "fields": self._fields(rule.constructor_arguments(), where)}

    def _catalogued(self, value: object, where: str) -> Node:
        if type(value) not in _NAMES:
            raise TypeError(
                f"{where} cannot be saved: it is a {type(value).__name__}. save takes jaxsparse's "
                "models, graphs and results, arrays, numbers and strings, also in dicts and lists"
            )
        name = _NAMES[type(value)]
        return {"class": name, "fields": self._fields(CATALOGUE[name].stored(value), where)}

    def _fields(self, fields: dict[str, object], where: str) -> dict[str, Node]:
        return {key: self.encode(item, f"{where}.{key}") for key, item in fields.items()}


def _decode(tree: Node, array: Callable[[str], ArrayLike], rules: dict[str, type[Rule]]) -> Any:
    """The object that `tree` stands for. `array` gives each array by its name."""
    decode = functools.partial(_decode, array=array, rules=rules)
    match tree:
        case None | bool() | int() | float() | str():
            return tree
        case list():
            return [decode(item) for item in tree]
        case {"array": str(name)}:
            return array(name)
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(decode(item) for item in items)
        case {"dict": list(pairs)}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"rule": str(name), "fields": dict(fields)}:
            return _users_rule(name, {key: decode(item) for key, item in fields.items()}, rules)
        case {"class": str(name), "fields": dict(fields)}:
            entry = _known_entry(name, fields.keys())
            return entry.build(**{key: decode(item) for key, item in fields.items()})
    raise ValueError(f"unknown entry {checks.describe(tree)}")


def _known_entry(name: str, fields: Iterable[str]) -> Entry:
    if name not in CATALOGUE:
        raise _FromLaterRelease(f"it holds a {name!r}, which this release does not know")
    if unknown := sorted(set(fields) - CATALOGUE[name].fields):
        raise _FromLaterRelease(f"its {name} has the unknown fields {unknown}")
    return CATALOGUE[name]


def _users_rule(name: str, values: dict[str, Any], rules: dict[str, type[Rule]]) -> Rule:
    if name not in rules:
        raise _NeedsRule(
            f"it holds the rule {name}({', '.join(values)}), whose code is not in the file; "
            f"pass its class, as in load(path, rules=[{name}])"
        )
    fields = [field.name for field in dataclasses.fields(rules[name])]
    if set(fields) != values.keys():
        raise _NeedsRule(f"its {name} has the fields {list(values)}, but the class has {fields}")
    rule = object.__new__(rules[name])  # Its constructor may take other arguments.
    for field, value in values.items():
        object.__setattr__(rule, field, value)
    rule.with_values()  # Checks the values.
    return rule


def _narrowed(name: str, stored: np.ndarray, rounded: list[str]) -> jax.Array:
    """The array in the widest dtype that JAX allows now, noting in `rounded` if that changes it."""
    dtype = jax.dtypes.canonicalize_dtype(stored.dtype.newbyteorder("="))
    with np.errstate(over="ignore", under="ignore"):
        narrow = stored.astype(dtype, copy=False)
    if narrow is not stored and not np.array_equal(narrow, stored, equal_nan=True):
        if dtype.kind in "iu" or (np.isinf(narrow) != np.isinf(stored)).any():
            raise OverflowError(
                f'{name} overflows {dtype}; call jax.config.update("jax_enable_x64", True) first'
            )
        rounded.append(name)
    return jax.device_put(narrow)
