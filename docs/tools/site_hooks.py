"""MkDocs hooks that add the notebooks and the reference, and set equations without a network."""

import base64
import importlib
import inspect
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
# Each page of the reference: its namespace, and the module that has those names.
NAMESPACES = {
    "mj": "megjax",
    "mj.simulate": "megjax.simulate",
    **{
        f"mj.{name}": f"megjax.{name}"
        for name in (
            *("io", "viz", "timeseries", "timeseries.rhythms", "separation", "forward"),
            *("forward.arrays", "inverse", "inverse.images", "dynamics", "instruments"),
        )
    },
}


def public(module):
    names = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in names.items() if callable(value)}


def fields(kind):
    """List a named tuple's fields, with their defaults."""
    defaults = getattr(kind, "_field_defaults", {})
    each = [
        f"`{x}={defaults[x]!r}`" if x in defaults else f"`{x}`"
        for x in getattr(kind, "_fields", ())
    ]
    return f"**Fields of `{kind.__name__}`:** {', '.join(each)}" if each else ""


def reference(namespace):
    """Return a namespace's page. What `mj` also has is described on the page of `mj`."""
    module, top = importlib.import_module(NAMESPACES[namespace]), importlib.import_module("megjax")
    names = public(module)
    shown = {x: y for x, y in names.items() if module is top or public(top).get(x) is not y}
    lines = [f"# `{namespace}`", re.split(r"(?<=\.)\s", inspect.getdoc(module))[0]]
    if others := sorted(names.keys() - shown):
        lines += [f"It also has these of [`mj`](mj.md): `{'`, `'.join(others)}`."]
    for name in sorted(shown, key=lambda name: (inspect.isclass(shown[name]), name)):
        lines += [f"::: {shown[name].__module__}.{name}", fields(shown[name])]
    return "\n\n".join(lines)


def notebook(path, images):
    """Return a stored notebook as Markdown, and add its figures to `images`."""
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts += [text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```"]
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}-{len(images)}.png"
                images[name] = base64.b64decode("".join(data["image/png"]))
                parts += [f"![The figure that this code draws]({name})"]
            elif "text/html" in data:
                parts += [f'<div class="output">{"".join(data["text/html"])}</div>']
            else:
                parts += [f"```{{.text .output}}\n{''.join(data['text/plain']).rstrip()}\n```"]
    source = path.relative_to(ROOT).as_posix()
    return "\n\n".join([*parts, f"This page is the notebook [`{source}`]({path.name})."])


def on_files(files, config):
    pages = {f"reference/{name}.md": reference(name) for name in NAMESPACES}
    for name in "CONTRIBUTING.md", "CHANGELOG.md":
        pages[name.lower()] = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
    for path in sorted(ROOT.glob("notebooks/**/[!.]*.ipynb")):
        if ".ipynb_checkpoints" not in path.parts:
            place, beside = path.relative_to(ROOT), {}
            pages[place.with_suffix(".md").as_posix()] = notebook(path, beside)
            beside[path.name] = path.read_bytes()
            pages |= {place.with_name(name).as_posix(): data for name, data in beside.items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Lead links to the pages that are made here, and turn GitHub's math fences into MathML."""
    markdown = re.sub(r"\]\(\.\./(notebooks/[^)]+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\(\.\./([A-Z]+\.md)\)", lambda x: f"]({x[1].lower()})", markdown)
    equation = re.compile(r"```math\n(.*?)\n```", re.DOTALL)
    return equation.sub(lambda x: f"<div>{convert(x[1], display='block')}</div>", markdown)
