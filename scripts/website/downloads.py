"""Publish the zip, and let a page's download be its readable notebook and not its MyST."""

from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxRole

from scripts.rerun import bundle
from scripts.rerun.readable import Book


class ZipLink(SphinxRole):
    """{zip}`words` links to the zip, which does not exist until the pages are written."""

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        address = "../" * self.env.docname.count("/") + bundle.ZIP_NAME
        return [nodes.reference("", self.text, refuri=address, internal=True)], []


def add_button(app: Sphinx, page: str, template: str, context: dict, doctree: nodes.document | None) -> None:
    for group in context["header_buttons"]:
        if group["label"] == "download-buttons":
            button = {"type": "link", "label": "download-zip-button", "icon": "fas fa-file-zipper"}
            button |= {"text": ".zip", "tooltip": "Download all notebooks, with the data and the library"}
            group["buttons"].insert(0, button | {"url": context["pathto"](bundle.ZIP_NAME, 1)})


def write(app: Sphinx, error: Exception | None) -> None:
    if error or app.builder.format != "html":
        return
    bundle.write_zip(Path(app.outdir, bundle.ZIP_NAME))
    for name, content in bundle.notebooks(Book(bundle.ROOT)).items():
        if (source := Path(app.outdir, "_sources", name)).exists():
            source.write_bytes(content)


def setup(app: Sphinx) -> None:
    app.add_role("zip", ZipLink())
    app.connect("html-page-context", add_button, priority=600)  # after the theme has made its own
    app.connect("build-finished", write)
