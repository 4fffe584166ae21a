"""Hooks for MkDocs, which build the manual from the files that also read well in the repository.

The README is the front page, and each notebook is a page. The reference has an entry for every name
in `__all__`. Equations between dollar signs become MathML, which needs no script.
"""

import html
import json
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxsparse
from jaxsparse.methods import Method
from jaxsparse.model.parameters import Part

DOCS = Path(__file__).parent.resolve()
ROOT = DOCS.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
OUTSIDE |= {f"{path.stem}.md": path for path in NOTEBOOKS}
FOR_USERS = ("up", "pmf", "excess_pmf", "mean_degree", "from_sequence")
"""The other members of laws, rules and methods are for the package's own use."""
LINK = re.compile(r'(?P<before>\]\(|src=")(?!\w+:|#)(?P<target>[^)"#\s]+)')
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class FencedExamples(griffe.Extension):
    """Mark a docstring's `>>>` lines as code, which Markdown would take for quotations."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            example = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def _reference():
    lines = ["# Functions and classes\n\nThe [overview](api.md) groups these by task."]
    for module in jaxsparse, jaxsparse.plot:
        lines.append(f"## `{module.__name__}`")
        for name in sorted(set(module.__all__) - {"plot"}, key=str.lower):
            # By its home, since a name such as `fit` may also be that of a module.
            obj = getattr(module, name)
            options = ["heading_level: 3"]
            if isinstance(obj, type) and issubclass(obj, Method | Part):
                shown = [member for member in FOR_USERS if hasattr(obj, member)] or "false"
                options += [f"members: {shown}", f"inherited_members: {shown}"]
            lines.append(
                f"::: {obj.__module__}.{name}\n    options:\n      " + "\n      ".join(options)
            )
    return "\n\n".join(lines)


def _notebook_page(path):
    """A notebook as Markdown: its text, its code, and the outputs that were saved with it."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        parts += map(_output, cell.get("outputs", []))
    return "\n\n".join([*parts, f'<a href="{path.name}" download>Download this notebook</a>'])


def _output(output):
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        picture = "".join(data["image/png"].split())
        return f'<img alt="What the code above draws" src="data:image/png;base64,{picture}">'
    text = data.get("text/plain") or "".join(output.get("text", []))
    return f"```text\n{text.rstrip()}\n```"


def _place(path):
    """Where a file of the repository goes in the manual."""
    pages = {source: page for page, source in OUTSIDE.items()}
    return (
        pages.get(path)
        or Path(os.path.relpath(path, DOCS if DOCS in path.parents else ROOT)).as_posix()
    )


def on_files(files, config):
    for page, path in OUTSIDE.items():
        text = _notebook_page(path) if path.suffix == ".ipynb" else path.read_text("utf-8")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "reference.md", content=_reference()))
    for path in NOTEBOOKS:
        files.append(File.generated(config, path.name, abs_src_path=str(path)))

    # What the pages link to outside the manual, such as the licence, is copied in.
    for page in files.documentation_pages():
        for match in LINK.finditer(page.content_string):
            path = _linked(page, match)
            if path.is_file() and _place(path) not in files.src_uris:
                files.append(File.generated(config, _place(path), abs_src_path=str(path)))
    return files


def _linked(file, match):
    return (OUTSIDE.get(file.src_uri, DOCS / file.src_uri).parent / match["target"]).resolve()


def on_page_markdown(markdown, page, **_):
    def moved(match):
        path = _linked(page.file, match)
        return match["before"] + _place(path) if path.exists() else match[0]

    return LINK.sub(moved, markdown)


def on_page_content(content, **_):
    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return EQUATION.sub(typeset, content)
