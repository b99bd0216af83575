"""The kernels' options, as a workflow takes them and records them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...dynamics import (
    AssessOptions,
    CompareOptions,
    MeasureOptions,
    NetworkOptions,
    VariationOptions,
)
from ...instruments import CorrectionOptions
from ...inverse import FilterOptions, InterferenceOptions, SourceOptions
from ...numerics import InputError
from ...separation import ComponentOptions
from ...timeseries import TimingOptions


class Constants(NamedTuple):
    """One options tuple of each kind."""

    timing: TimingOptions = TimingOptions()
    measure: MeasureOptions = MeasureOptions()
    network: NetworkOptions = NetworkOptions()
    assess: AssessOptions = AssessOptions()
    sources: SourceOptions = SourceOptions()
    filters: FilterOptions = FilterOptions()
    components: ComponentOptions = ComponentOptions()
    interference: InterferenceOptions = InterferenceOptions()
    corrections: CorrectionOptions = CorrectionOptions()
    variation: VariationOptions = VariationOptions()
    compare: CompareOptions = CompareOptions()

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that differ from their defaults, for a result's attributes."""
        changed = {
            f"{type(given).__name__}.{name}": value
            for given in self
            for name, value in given._asdict().items()
            if value != given._field_defaults[name]
        }
        return {"options": changed} if changed else {}


def gather_constants(options: Any, used: Sequence[str] = Constants._fields) -> Constants:
    """Sort one options tuple, or a list of them, into the kinds that are `used`."""
    kinds = {type(getattr(Constants(), name)): name for name in used}
    several = isinstance(options, list | tuple) and not hasattr(options, "_fields")
    found = {}
    for given in options if several else [options]:
        if type(given) not in kinds or kinds[type(given)] in found:
            raise InputError(
                f"options holds a {type(given).__name__} that cannot be used; give at most one "
                f"each of {', '.join(kind.__name__ for kind in kinds)}"
            )
        # Compiled code is found by the options' hash, which a list does not have.
        lists = {name: tuple(x) for name, x in given._asdict().items() if isinstance(x, list)}
        found[kinds[type(given)]] = given._replace(**lists)
    return Constants(**found)
