"""Rewrite the book's pages, which are in MyST, as notebooks in the plain Markdown that JupyterLab shows.

The code is left as it is. Citations and references to equations are written out, boxes become quotations,
captions follow their figures, and each solution lies under a folded heading.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
import yaml
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from scripts.rerun import citations

KERNEL = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
SOLUTION = "#### Solution"

_DIRECTIVE = re.compile(r"^(```+)\{([\w:-]+)\} *([^\n]*)\n((?::[\w-]+:[^\n]*\n)*)(.*?)^\1 *$", re.M | re.S)
_HEADING = re.compile(r"^#+ (.*)$", re.M)
_LABEL = re.compile(r"^(?:\(([\w-]+)\)=|:label: (\S+))$", re.M)
_EQUATION = re.compile(r"^( *)\$\$ \(([\w-]+)\)$", re.M)
_CITATION = re.compile(r"\{cite(?::(\w+))?\}`(.*?)`")
_LINK = re.compile(r"(?<=\]\()([\w./-]+\.(?:md|ipynb))?(?:#([\w-]+))?(?=\))")


class Book:
    """The pages of the table of contents, by names such as "notebooks/2_dci"."""

    def __init__(self, root: Path) -> None:
        self.contents = yaml.safe_load((root / "_toc.yml").read_text(encoding="utf-8"))
        chapters = [chapter["file"] for part in self.contents["parts"] for chapter in part["chapters"]]
        self.cells = {name: _read(root / name) for name in (self.contents["root"], *chapters)}
        self.works = citations.read_works(root / "book")
        self.equations: dict[str, tuple[str, int]] = {}  # the page and the number of each
        self.headings: dict[str, tuple[str, str]] = {}  # the page and the heading at each label
        for name in self.cells:
            self._index(name)

    def _prose(self, name: str) -> str:
        return "\n\n".join(cell.source for cell in self.cells[name] if cell.cell_type == "markdown")

    def _index(self, name: str) -> None:
        prose = self._prose(name)
        for _, label in _EQUATION.findall(prose):
            self.equations[label] = name, len(self.equations) + 1  # through the whole book, as on the site
        exercises = re.findall(r"\{exercise\}.*\n:label: (\S+)", prose)
        for found in _LABEL.finditer(prose):
            if (label := found[1] or found[2]) in exercises:
                heading = f"Exercise {exercises.index(label) + 1}"
            elif found[1]:  # it stands before its heading, where a theorem's lies under one
                heading = _headings(prose[found.end() :])[0]
            else:
                heading = _headings(prose[: found.start()])[-1]
            self.headings[label] = name, heading

    def title(self, name: str) -> str:
        return _headings(self._prose(name))[0]

    def notebook(self, name: str) -> NotebookNode:
        cells = [new for cell in self.cells[name] for new in self._rewritten(cell, name)]
        if keys := [key for _, group in _CITATION.findall(self._prose(name)) for key in _keys(group)]:
            works = citations.listed([self.works[key] for key in keys])
            cells.append(new_markdown_cell(f"## Works cited\n\n{works}"))
        return _notebook(cells)

    def table_of_contents(self) -> NotebookNode:
        first = self.contents["root"]
        lines = [
            f"# [{self.title(first)}]({first}.ipynb)",
            "",
            "Open a page, and choose *Run All Cells* in the *Run* menu.",
        ]
        for part in self.contents["parts"]:
            names = [chapter["file"] for chapter in part["chapters"]]
            lines += [
                "",
                f"## {part['caption']}",
                "",
                *(f"- [{self.title(name)}]({name}.ipynb)" for name in names),
            ]
        return _notebook([new_markdown_cell("\n".join(lines))])

    def _rewritten(self, cell: NotebookNode, name: str) -> Iterator[NotebookNode]:
        if cell.cell_type == "code":
            yield new_code_cell(cell.source)
            if caption := cell.metadata.get("mystnb", {}).get("figure", {}).get("caption"):
                yield new_markdown_cell(_quoted(self._inline(caption, name)))
            return
        text = _DIRECTIVE.sub(lambda found: self._directive(found, name), self._inline(cell.source, name))
        # JupyterLab folds whole cells, up to the next that starts with a heading as high.
        for part in re.split(rf"(?m)^(?=### Exercise \d+$)|^({SOLUTION})$", text):
            if part and part.strip():
                metadata = {"jp-MarkdownHeadingCollapsed": True} if part == SOLUTION else {}
                yield new_markdown_cell(part.strip(), metadata=metadata)

    def _directive(self, found: re.Match[str], name: str) -> str:
        _, kind, argument, lines, body = found.groups()
        options, body = dict(re.findall(r"^:([\w-]+): *(.*)", lines, re.M)), body.strip()
        match kind:
            case "exercise":
                return f"### {self.headings[options['label']][1]}\n\n{body}"
            case "solution-start":
                return SOLUTION
            case "solution-end":
                return ""
            case "figure":
                return f"![{options['alt']}]({argument})\n\n{_quoted(body)}"
            case "bibliography":
                return citations.listed(list(self.works.values()))
            case "eval-rst":
                return "\n".join(f"- `help({path!r})`" for path in re.findall(r":: ([\w.]+)", body))
            case "notebook-runs":
                return "The built book has a table of them here."
        if kind.startswith("prf:") or kind in ("note", "warning", "tip", "important"):
            title = f"{kind.removeprefix('prf:').capitalize()} {argument}".strip()
            if argument[:1].isalpha():
                title = title.replace(argument, f"({argument})")
            return _quoted(f"**{title}.**\n\n{body}")
        raise ValueError(f"{name} has the directive {kind!r}. Say in {__file__} how to write it in Markdown.")

    def _inline(self, text: str, name: str) -> str:
        def citation(found: re.Match[str]) -> str:
            return citations.cited([self.works[key] for key in _keys(found[2])], in_brackets=found[1] != "t")

        def equation(found: re.Match[str]) -> str:
            page, number = self.equations[found[1]]
            return f"({number})" if page == name else f"[({number})]({_way(name, page)})"

        def numbered(found: re.Match[str]) -> str:
            indent, label = found.groups()
            return f"{indent}\\tag{{{self.equations[label][1]}}}\n{indent}$$"

        text = _LINK.sub(lambda found: self._address(name, *found.groups()), text)
        text = re.sub(r"\{eq\}`(.*?)`", equation, _CITATION.sub(citation, text))
        text = _EQUATION.sub(numbered, text)
        text = re.sub(r"(?m)^(\S.*)\n: ", r"**\1.** ", text)  # a term and its definition
        text = re.sub(r"\{zip\}`(.*?)`", r"\1", text)
        return re.sub(r"(?m)^\([\w-]+\)=\n", "", text)

    def _address(self, name: str, file: str | None, anchor: str | None) -> str:
        page, heading = name, None
        if file:
            page = posixpath.normpath(posixpath.join(posixpath.dirname(name), posixpath.splitext(file)[0]))
        if anchor and not file and anchor in self.headings:
            page, heading = self.headings[anchor]
        elif anchor:
            heading = {_slug(each): each for each in _headings(self._prose(page))}.get(anchor)
        elif not file:
            return ""
        # JupyterLab names a heading by its words, with hyphens between them.
        place = "#" + re.sub(r"[`*]", "", heading).replace(" ", "-") if heading else ""
        return place if page == name and place else _way(name, page) + place


def _read(path: Path) -> list[NotebookNode]:
    if (page := path.with_suffix(".md")).exists():
        return [new_markdown_cell(page.read_text(encoding="utf-8"))]
    return nbformat.read(path.with_suffix(".ipynb"), as_version=4).cells


def _notebook(cells: list[NotebookNode]) -> NotebookNode:
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # not random, so that the same book gives the same bytes
    return new_notebook(cells=cells, metadata=KERNEL)


def _headings(text: str) -> list[str]:
    return _HEADING.findall(re.sub(r"(?ms)^```\w+\n.*?^```$", "", text))  # a comment in code is none


def _slug(heading: str) -> str:
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def _way(start: str, page: str) -> str:
    return posixpath.relpath(f"{page}.ipynb", posixpath.dirname(start))


def _keys(group: str) -> list[str]:
    return re.split(r", ?", group)


def _quoted(text: str) -> str:
    # JupyterLab would take the ">" at the start of a formula's second line for a part of the formula.
    text = re.sub(r"(?s)(\$\$?).+?\1", lambda found: " ".join(found[0].split()), text)
    return "\n".join(f"> {line}".rstrip() for line in text.split("\n"))
