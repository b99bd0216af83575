"""The frame that every command's self-contained HTML report shares."""

import html
from pathlib import Path

import mne
import pandas as pd
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure

from ...io.files.output import figure_name
from ...io.results.summary import table_html


class Report:
    """An ``mne.Report`` that takes only text, tables and figures; MNE escapes the titles.

    It is never given an ``mne.Info``, so it cannot hold a subject's name or birth date.
    """

    def __init__(self, title: str) -> None:
        self._report = mne.Report(title=title, image_format="png", verbose="error")
        self._report.add_custom_css("table.w-auto :is(td, th) { padding-right: 1.5em; }")
        self.figures: dict[str, Figure] = {}  # by a name for each one's file

    def add_html(self, title: str, markup: str) -> None:
        """Add markup in which the caller has escaped every name."""
        self._report.add_html(markup, title=title, tags=())

    def add_text(self, title: str, *paragraphs: str) -> None:
        self.add_html(title, "".join(f"<p>{html.escape(text)}</p>" for text in paragraphs))

    def add_table(self, title: str, table: pd.DataFrame, caption: str = "") -> None:
        with pd.option_context("display.max_colwidth", None):
            self.add_html(title, f"{table_html(table)}<p>{html.escape(caption)}</p>")

    def add_figure(self, title: str, figure: Figure, caption: str = "") -> None:
        # MNE shears a figure whose size in pixels is not whole.
        figure.set_size_inches(*(round(2 * inches) / 2 for inches in figure.get_size_inches()))
        self._report.add_figure(figure, title=title, caption=caption, tags=())
        self.figures[figure_name(title)] = figure

    @staticmethod
    def save_figure(figure: Figure, path: Path) -> None:
        """Write vectors in which text stays text, so that it can be edited."""
        with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
            figure.savefig(path)

    def add_cautions(self, result: xr.Dataset, suffix: str = "") -> None:
        if result.attrs["cautions"]:
            self.add_text("Cautions" + suffix, *result.attrs["cautions"].splitlines())

    def add_settings(self, result: xr.Dataset) -> None:
        rows = [(name, str(value)) for name, value in result.attrs.items()]
        self.add_table("Settings", pd.DataFrame(rows, columns=["setting", "value"]))

    def save(self, path: Path) -> None:
        self._report.save(path, open_browser=False, overwrite=True, verbose="error")
