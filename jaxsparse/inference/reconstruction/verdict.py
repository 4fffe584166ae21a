"""Run the checks on a network, and say what they found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsparse._base import advice
from jaxsparse._base.records import Status
from jaxsparse.inference.reconstruction import controls, false_links
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.windows import LagWindow

_OUTCOMES = {
    "controlled": "the checks found no sign that false links exceed the rate asked for",
    "not_converged": "the search did not settle, so the links and their errors cannot be trusted",
    "shifted_links": (
        "time-shifted series yield more links than chance allows, so the error control cannot be "
        "trusted. Allow history terms, give covariates for a drive or a drift, or use longer steps"
    ),
    "common_input": (
        "linked nodes move together within one step, so the error control cannot be trusted: "
        "links may stand for a shared input. Give it as covariates, or use shorter steps and {}"
    ),
    "longer_lags": "links act at longer lags than were allowed, so some are missing",
}
_COMMON_INPUT_WITH_DELAYS = (
    "linked nodes move together within one step, so they share input that was not recorded. Its "
    "slow part makes no links, but a link may stand for a path through an unrecorded node"
)


class Checks(NamedTuple):
    """What the checks found. `false_share` is None if none of them failed."""

    shifted_links: int
    too_many_shifted: bool
    common_input: bool
    longer_delays: list[int]
    false_share: float | None


def check(
    regression: Regression,
    fits: Fits,
    fdr: float,
    threshold: float,
    windows: Sequence[LagWindow] | None,
    random: np.random.Generator,
) -> Checks:
    """Check the fits of every node, whose links passed `threshold`."""
    nodes = np.flatnonzero(regression.design.changing)
    links = max(regression.links(fits)[0].size, 1)
    shifted = controls.shifted_links(regression, fits[nodes], threshold, windows)
    too_many = controls.too_many(shifted, fdr * links)
    common_input = controls.move_together(regression, fits, random)
    allowed = windows[-1].delay if windows else None
    longer = controls.longer_delays(regression, fits[nodes], allowed, random)

    false_share = None
    if too_many or common_input or longer:
        estimate = false_links.share(regression, fits[nodes], threshold, windows, random)
        false_share = min(max(fdr, shifted / links, estimate), 1.0)
    return Checks(shifted, too_many, common_input, longer, false_share)


def status(found: Checks, converged: bool, has_delays: bool) -> Status:
    """The first check that failed. Its message also names longer lags, if any were seen."""
    messages = dict(_OUTCOMES)
    messages["common_input"] = (
        _COMMON_INPUT_WITH_DELAYS
        if has_delays
        else messages["common_input"].format(advice.either("delays", "--delays"))
    )
    if delays := found.longer_delays:
        seen = (
            f". {len(delays):,} pair(s) have a sharp peak at a longer lag, of up to {delays[-1]} "
            f"steps; pass {advice.option(delays=delays[-1] + 1)} to find such links"
        )
        messages |= {name: text + seen for name, text in messages.items() if name != "controlled"}
    return Status.first(
        messages,
        not_converged=not converged,
        shifted_links=found.too_many_shifted,
        common_input=found.common_input,
        longer_lags=bool(delays),
    )
