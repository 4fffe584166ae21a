"""Advice in messages, spelled for whoever reads it: a Python caller or a user of the shell."""

import contextlib
import contextvars
import shlex
from collections.abc import Iterator

_in_shell = contextvars.ContextVar("in_shell", default=False)


@contextlib.contextmanager
def for_shell() -> Iterator[None]:
    """Within this block, advice names flags."""
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


def either(python: str, shell: str) -> str:
    """The wording that the reader can act on."""
    return shell if _in_shell.get() else python


def option(**values: object) -> str:
    """Keyword arguments, or the flags of the same names. `...` leaves the value to the reader."""
    keywords = (f"{name}={'' if value is ... else repr(value)}" for name, value in values.items())
    flags = (_flag(name.replace("_", "-"), value) for name, value in values.items())
    return either(", ".join(keywords), " ".join(flags))


def _flag(name: str, value: object) -> str:
    if value is ... or isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    if isinstance(value, dict):
        words = ["'{}'={}".format(key.replace("'", "'\\''"), item) for key, item in value.items()]
    else:
        items = (value or [""]) if isinstance(value, tuple | list) else [value]
        words = [shlex.quote(str(item)) for item in items]
    # A value that starts with a dash would pass for another flag.
    if any(word.lstrip("'").startswith("-") for word in words):
        return " ".join(f"--{name}={word}" for word in words)
    return " ".join([f"--{name}", *words])


def compressed() -> str:
    """How to choose the method that reaches any time without noise."""
    return either("method=jaxsparse.Compressed()", "--rank 24")


def sampled() -> str:
    """How to choose the method that takes every model."""
    return either("method=jaxsparse.Sampled(key)", "--sampled")
