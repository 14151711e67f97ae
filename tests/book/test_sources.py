"""What can be checked of the book without building it."""

import codeop
import fnmatch
import re
from pathlib import Path

import nbformat
import pytest
import yaml

ROOT = Path(__file__).parents[2]
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))


def prose(name):
    if name.startswith("book/"):
        return (ROOT / f"{name}.md").read_text(encoding="utf-8")
    cells = nbformat.read(ROOT / f"{name}.ipynb", as_version=4).cells
    return "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


NAMES = [TOC["root"], *(chapter["file"] for part in TOC["parts"] for chapter in part["chapters"])]
PAGES = {name: prose(name) for name in NAMES}


def test_the_bibliography_holds_exactly_the_works_that_are_cited():
    citations = re.findall(r"\{cite:?[a-z]*\}`(.*?)`", "\n".join(PAGES.values()))
    entries = "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob("book/*.bib"))
    assert set(re.findall(r"(?m)^@\w+\{(.*),", entries)) == set(re.split(", ?", ",".join(citations)))


def test_no_two_chapters_share_a_number():
    numbers = [found[1] for text in PAGES.values() if (found := re.match(r"# ([\d.]+) ", text))]
    assert sorted(set(numbers)) == numbers


@pytest.mark.parametrize("name", [name for name in NAMES if re.search(r"/([2-5]_|6_1_linear|6_2)", name)])
def test_a_section_has_prerequisites_labelled_equations_and_solved_exercises(name):
    text = PAGES[name]
    assert "**Prerequisites.**" in text
    assert text.count("$$") == 2 * text.count("$$ (eq-")
    assert text.count("{exercise}") == text.count("{solution-start}") in (2, 3)


def test_the_table_of_figures_names_the_notebook_and_the_data_of_each():
    rows = re.findall(
        r"(?m)^\| \[(\d+)\. .*\]\(#figure-\1\) .*\(\.\./(notebooks/.*?)\) \| (.*) \|$", PAGES["book/figures"]
    )
    assert [int(number) for number, _, _ in rows] == list(range(1, 21))
    for number, notebook, data in rows:
        cells = nbformat.read(ROOT / notebook, as_version=4).cells
        figures = [cell.metadata.get("mystnb", {}).get("figure", {}) for cell in cells]
        (caption,) = [each["caption"] for each in figures if each.get("name") == f"figure-{number}"]
        assert caption.startswith(f"**Figure {number} of the paper.**")
        for pattern in re.findall(r"`(.*?)`", data):
            read = re.findall(r"\.\./data/([\w.]+)", "\n".join(cell.source for cell in cells))
            assert fnmatch.filter(read, f"{pattern}.nc")


def test_each_difference_from_the_paper_has_its_source_and_its_cell():
    cells = nbformat.read(ROOT / "notebooks/6_3_comparison.ipynb", as_version=4).cells
    text = "\n".join(cell.source if cell.cell_type == "markdown" else "CODE" for cell in cells)
    differences = (
        text.split("## Where the text and the computation differ")[1].split("\n## ")[0].split("\n### ")[1:]
    )
    assert len(differences) == 6
    for each in differences:
        assert re.search(r"/blob/[0-9a-f]{40}/\S+#L\d+", each)
        assert "\nCODE" in each


def test_the_quick_start_can_be_pasted_into_an_interactive_session():
    """There a block ends only at an empty line, even if it is the end of a cell."""
    cells = nbformat.read(ROOT / "notebooks/quick_start.ipynb", as_version=4).cells
    lines = [line for cell in cells if cell.cell_type == "code" for line in cell.source.split("\n")]
    statement = []
    for line in lines:
        statement.append(line)
        if codeop.compile_command("\n".join(statement)):  # or it raises the reader's SyntaxError
            statement = []
    assert statement == []
