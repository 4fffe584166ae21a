"""The ways of answering a question about a model. Each says what it cannot do."""

from jaxsparse._base import checks
from jaxsparse.methods.base import Method, Question, Search
from jaxsparse.methods.compressed import Compressed
from jaxsparse.methods.exact import Exact
from jaxsparse.methods.memory import Memory
from jaxsparse.methods.sampled import Sampled

__all__ = [
    "Compressed",
    "Exact",
    "Memory",
    "Method",
    "Question",
    "Sampled",
    "Search",
    "able",
    "checked_method",
]


def checked_method(method: object) -> Method:
    """The user's method, where None means exact."""
    if method is None:
        return Exact()
    wanted = "None or a method, such as jaxsparse.Compressed() or jaxsparse.Sampled(key)"
    return checks.instance("method", method, Method, wanted)  # type: ignore[type-abstract]


def able(method: object, question: Question) -> Method:
    """The user's method if it can answer. Otherwise the error says why, and what can."""
    method = checked_method(method)
    if reason := method.refusal(question):
        raise ValueError(f"{reason}. {method.alternatives(question)}")
    return method
