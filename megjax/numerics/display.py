"""The one place where a kernel's result reaches up to `megjax.viz`, to show in a notebook."""

from typing import Any


def notebook_html(result: Any) -> str:
    """Return what a result's ``_repr_html_`` shows. Only a notebook's call loads the renderer."""
    from ..viz.notebook import result_html

    return result_html(result)
