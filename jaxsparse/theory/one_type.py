"""For the solvers that cover only ensembles with one type of node."""

from jaxsparse.model import Model
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.model.ensemble import describe


def refusal(model: Model, solver: str) -> str | None:
    """Why the `solver` does not cover this model, if that is for its populations."""
    return None if model.populations is None else f"{solver} cannot tell populations apart"


def degree_law(model: Model) -> DegreeLaw:
    (only,) = describe(model).types
    return only.degrees


def bond_law(model: Model) -> BondLaw:
    (only,) = describe(model).kinds
    return only.bonds
