"""How people write the `Settings`: as flags of a command, and under the same names in a TOML file.

A flag has no default of its own. What is not written is left to the workflow.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NewType

from ..inverse import InterferenceOptions

Bits = NewType("Bits", int)
Span = tuple[float, float]
Point = tuple[float, float, float]


@dataclass(frozen=True)
class Flag:
    """A `kind` of value that is written under a `name`, and which `convert` makes a `setting`.

    A flag of a list is repeated. A `convert` may refuse its value with a ValueError.
    """

    name: str
    kind: Any
    help: str = ""
    setting: str = ""  # if that has another name
    convert: Callable[[Any], Any] = lambda value: value
    metavar: str | None = None
    least: int | None = None
    panel: str = "Options"
    aliases: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        return self.name.removeprefix("--").replace("-", "_")

    @property
    def target(self) -> str:
        return self.setting or self.key


def thousandths(value: Any) -> Any:
    """Turn millimetres or milliseconds into SI units, also within lists."""
    return type(value)(map(thousandths, value)) if isinstance(value, list | tuple) else value / 1e3


def rows(texts: list[str], count: int) -> list[list[float]]:
    """Read `count` numbers from each text."""
    found = []
    for text in texts:
        try:
            row = [float(cell) for cell in text.split(",")]
        except ValueError:
            row = []
        if len(row) != count:
            raise ValueError(f"is {text!r}; give {count} numbers with commas between them")
        found.append(row)
    return found


def _lags(text: str) -> str | list[int]:
    listed = text.replace(",", " ").split()
    return [int(lag) for lag in listed] if all(map(str.isdecimal, listed)) else text


def in_panel(title: str, *flags: Flag) -> list[Flag]:
    return [replace(flag, panel=title) for flag in flags]


OUTPUT = [
    Flag("--out", Path, "Folder for result.nc and report.html.", metavar="DIR"),
    Flag("--overwrite", bool, "Replace an existing result."),
    Flag("--quiet", bool, "Show no progress.", "progress", lambda _: False),
]
FIGURES = Flag("--figures", str, "Also write each figure, as svg or pdf.", metavar="FORMAT")
N_SOURCES = Flag("--sources", int, "Number of sources; counted if not given.", "n_sources", least=1)
MATCH = Flag(
    "--match-mm",
    float,
    "How far a source may lie from the others' mean place; by default 30.",
    "reach",
    thousandths,
)
SOURCES = [
    N_SOURCES,
    Flag("--route", str, "beamformer, honest, separate-first or sensor-pairs."),
    Flag("--time-ms", Span, "Seek sources in this time only.", "window", thousandths, "FROM TO"),
]
HEAD = in_panel(
    "Head and sensors",
    Flag(
        "--origin-mm",
        Point,
        "Centre of the head in head coordinates, which makes the default head a sphere.",
        "origin",
        thousandths,
        "X Y Z",
    ),
    Flag(
        "--head",
        str,
        "bem, template, sphere, layered-sphere, overlapping-spheres or single-shell; auto is the "
        "best that the inputs allow.",
    ),
    Flag("--surface", Path, "One or three surfaces: -bem.fif, or FreeSurfer's bem folder."),
    Flag("--trans", str, "Their coregistration (-trans.fif).", metavar="FILE"),
    Flag("--modality", str, "meg, eeg or both; by default MEG, if there is any."),
    Flag("--montage", str, "A standard cap of MNE's, to place the electrodes."),
    Flag("--subject", str, "A FreeSurfer subject, for surfaces, MRI slices and regions."),
    Flag("--subjects-dir", Path, "Where the subject is; by default SUBJECTS_DIR.", metavar="DIR"),
    Flag("--head-frame", bool, "The sensors are given in head coordinates."),
)
STIMULI = in_panel(
    "Stimuli",
    Flag("--event", list[str], "Trigger code or annotation; repeat it to pool several."),
    Flag("--stim-channel", str, "The trigger channel."),
    Flag("--stim-mask", Bits, "The trigger's bits to keep, such as 255 or 0xFF.", least=1),
    Flag("--stim-slope", str, "+ if pulses begin by rising, - if by falling.", metavar="SIGN"),
    Flag("--stim-delay-ms", float, "From an event to its stimulus.", "stim_delay", thousandths),
    Flag("--stim-events", Path, "A file of events, MNE's or BIDS's, in place of the recording's."),
)
LINKS = in_panel(
    "Model and tests",
    Flag("--blocks", int, "Samples of the past in the model; about 50 ms.", "n_blocks", least=2),
    Flag(
        "--orders",
        tuple[int, int],
        "Model orders to try, both ends included.",
        convert=lambda ends: range(min(ends), max(ends) + 1),
        metavar="FROM TO",
    ),
    Flag("--method", str, "canonical, hankel or var."),
    Flag("--resamples", int, "Usually 1000; 0 for no bands or tests.", "n_resamples", least=0),
    Flag("--alpha", float, "Accepted chance of any false link."),
    Flag("--seed", int, "Seed of the resampling.", least=0),
)
CLEANING = in_panel(
    "Cleaning",
    Flag("--mains", float, "Mains frequency in Hz, or 0 to leave the line in."),
    Flag(
        "--keep",
        list[str],
        "Interference to leave in: channels, overwhelming, stimulus, outside or lines; repeat it.",
        "options",
        lambda kinds: InterferenceOptions(keep=tuple(kinds)),
    ),
    Flag("--sss", str, "spatial, temporal or off; auto uses SSS only where it is called for."),
    Flag("--calibration", Path, "The site's fine calibration (.dat)."),
    Flag("--cross-talk", Path, "The site's cross-talk file (.fif)."),
    Flag("--movement", str, "Head positions (.pos), coils or off; auto follows driven coils."),
    Flag("--no-references", bool, "Do not regress them out.", "references", lambda _: False),
)
GIVEN = in_panel(
    "Sources that you name",
    Flag(
        "--source-mm",
        list[str],
        "A source's place; repeat it. Then no events are needed.",
        "positions",
        lambda texts: thousandths(rows(texts, 3)),
        "X,Y,Z",
    ),
    Flag("--label", list[str], "A region of the subject or a .label file; repeat it.", "positions"),
    Flag(
        "--direction",
        list[str],
        "Once for each source; from the data if not given.",
        "directions",
        lambda texts: rows(texts, 3),
        "X,Y,Z",
    ),
    Flag("--mni", bool, "Those are MNI305 coordinates.", "frame", lambda _: "mni"),
    Flag("--also-found", bool, "Add the sources that are found."),
)
ROUTES = in_panel(
    "Published routes",
    Flag("--lags", str, "fractional, consecutive, multiples, or such as 5,10,20.", convert=_lags),
    Flag("--n-lags", int, "Number of lags.", least=1),
    Flag("--component", list[int], "An evoked component's number; repeat it.", "components"),
    Flag("--pair", list[str], "A channel of a gradiometer pair; repeat it.", "pairs"),
)
ANALYZE = [
    *OUTPUT,
    FIGURES,
    Flag("--keep-series", bool, "Keep the sources' whole series in result.nc."),
    *SOURCES,
    *HEAD,
    *in_panel(
        "Head and sensors",
        Flag("--side-file", list[Path], "KIT's markers, or the like; repeat it.", "side_files"),
    ),
    *STIMULI,
    *in_panel("Stimuli", Flag("--rate", float, "Stimuli a second, if periodic and unmarked.")),
    *CLEANING,
    *GIVEN,
    *ROUTES,
    *LINKS,
]


def chosen(keys: Iterable[str]) -> list[Flag]:
    """Return some of the flags of ``analyze``, by their keys."""
    by_key = {flag.key: flag for flag in ANALYZE}
    return [by_key[key] for key in keys]
