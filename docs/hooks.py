"""Hooks for MkDocs, which build the manual from the files that also read well in the repository.

The README is the front page, and its links give the order of the pages. The reference has an entry
for every name in `__all__`. Equations between dollar signs become MathML, which needs no script.
"""

import html
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxsparse

DOCS = Path(__file__).parent.resolve()
ROOT = DOCS.parent
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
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
            home = getattr(module, name).__module__
            lines.append(f"::: {home}.{name}\n    options:\n      heading_level: 3")
    return "\n\n".join(lines)


def _notebooks():
    names = sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb"))
    return "# Notebooks\n\n" + "".join(f"- [{name}](../notebooks/{name})\n" for name in names)


def _place(path):
    """Where a file of the repository goes in the manual."""
    pages = {source: page for page, source in OUTSIDE.items()} | {
        ROOT / "notebooks": "notebooks.md"
    }
    return (
        pages.get(path)
        or Path(os.path.relpath(path, DOCS if DOCS in path.parents else ROOT)).as_posix()
    )


def on_files(files, config):
    pages = {page: path.read_text("utf-8") for page, path in OUTSIDE.items() if path.exists()}
    pages |= {"reference.md": _reference(), "notebooks.md": _notebooks()}
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))

    # What the pages link to outside the manual, such as a notebook, is copied in.
    for page in files.documentation_pages():
        for match in LINK.finditer(page.content_string):
            path = _linked(page, match)
            if path.is_file() and _place(path) not in files.src_uris:
                files.append(File.generated(config, _place(path), abs_src_path=str(path)))

    front = files.get_file_from_path("index.md")
    table = "\n".join(line for line in pages["index.md"].splitlines() if line.startswith("| ["))
    listed = [_place(_linked(front, match)) for match in LINK.finditer(table)]
    found = [page.src_uri for page in files.documentation_pages() if page is not front]
    config.nav = [{"Home": "index.md"}, *dict.fromkeys(x for x in listed + found if x in found)]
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
