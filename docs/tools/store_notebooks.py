"""Run notebooks, and store them with small figures: ``python store_notebooks.py NOTEBOOK...``."""

import base64
import io
import re
import sys

import nbformat
from nbclient import NotebookClient
from PIL import Image

_COLOURS = 128


def smaller(png):
    """Return a base64 PNG on a palette, which takes about a third of the room."""
    image, stored = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def store(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars and warnings name this machine's folders.
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
            for data in (x.get("data", {}) for x in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = smaller(data["image/png"])
                if "text/html" in data:  # A result's list of all variables takes 100 kB.
                    data["text/html"] = re.sub(r"(?s)<details.*</details>", "", data["text/html"])
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        store(name)
