"""What the results of `compare` and `group` say about conditions, as labelled arrays."""

from collections.abc import Sequence
from typing import Any

from ...dynamics import Estimate, Features
from ...dynamics.inference.comparison import contrasts
from .link_variables import LINK, Variables


def estimate_variables(name: str, feature: str, estimate: Estimate, *axes: str) -> Variables:
    """Return one of a link's `Features` under a `name`, and the ends of its band."""
    dims = (*axes, *LINK, *["lag"] * (feature == "response"))
    attrs = {"units": "s"} if feature == "delay" else {}
    ends = zip(("", "_low", "_high"), estimate, strict=True)
    return {name + end: (dims, values, attrs) for end, values in ends}


def condition_variables(
    names: Sequence[str], links: Features, has: Any, differences: Features, p_values: Features
) -> Variables:
    """Return each condition's links, and each contrast's differences. A feature may be None."""
    pairs = zip(*contrasts(len(names)), strict=True)
    variables: Variables = {
        "condition": ("condition", list(names)),
        "contrast": ("contrast", [f"{names[b]} minus {names[a]}" for a, b in pairs]),
        "condition_significant": (("condition", *LINK), has),
    }
    for name, own, change, p in zip(Features._fields, links, differences, p_values, strict=True):
        variables |= estimate_variables(f"condition_{name}", name, own, "condition")
        if change is not None:
            variables |= estimate_variables(f"{name}_difference", name, change, "contrast")
            variables[f"{name}_difference_p_value"] = (("contrast", *LINK), p)
    return variables
