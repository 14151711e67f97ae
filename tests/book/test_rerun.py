"""The notebooks that readers get are the book's, in plain Markdown, with all that they need."""

import posixpath
import re
import zipfile
from urllib.parse import parse_qs, urlsplit

import nbformat
import pytest
import yaml

import dcilib
from scripts.rerun import bundle
from scripts.rerun.readable import SOLUTION, Book
from scripts.website.repository import LAB_FOLDER, buttons

BOOK = Book(bundle.ROOT)
PAGES = {name: nbformat.reads(text.decode(), 4) for name, text in bundle.notebooks(BOOK).items()}
GITHUB = {"GITHUB_SERVER_URL": "https://github.com", "GITHUB_REPOSITORY": "owner/name", "GITHUB_SHA": "abc"}


def sources(cells, kind):
    return [cell.source for cell in cells if cell.cell_type == kind]


def prose(name):
    return "\n\n".join(sources(PAGES[name].cells, "markdown"))


@pytest.mark.parametrize("name", BOOK.cells)
def test_a_page_keeps_its_code_and_loses_its_myst(name):
    assert sources(PAGES[f"{name}.ipynb"].cells, "code") == sources(BOOK.cells[name], "code")
    myst = r"(?m)(?:```|:::)\{.*|\{[\w:]+\}`.*|^>? ?:\w+:.*|^\(.*\)=$|\$\$ \(.*|^: .*"
    assert re.findall(myst, prose(f"{name}.ipynb")) == []


@pytest.mark.parametrize("name", PAGES)
def test_every_link_leads_to_a_page_and_a_heading(name):
    for file, heading in re.findall(r"(?<!\$)\]\((?!https?:)([\w./-]*)(?:#(.*?))?\)", prose(name)):
        page = posixpath.normpath(posixpath.join(posixpath.dirname(name), file)) if file else name
        assert page in PAGES or page in bundle.inputs(BOOK)
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", prose(page).replace("`", ""))
            assert heading in [each.replace(" ", "-") for each in headings]


def test_citations_equations_and_captions_are_written_out():
    text = prose("notebooks/6_2_darcy.ipynb")
    assert "Figures 11 to 20 of Jiang et al. (2026)." in text
    assert "- Jiang, Butler, Wildey, Kutta, Wang (2026). *Iterative Data-Consistent" in text
    number = re.search(r"f_i\(x\)\.\n\\tag\{(\d+)\}\n\$\$", prose("notebooks/forward_model.ipynb"))[1]
    assert f"*modes* in [({number})](forward_model.ipynb)" in text
    assert "> **Figure 11 of the paper.**" in text


def test_a_theorem_is_a_quotation_whose_formulas_keep_to_one_line():
    text = prose("notebooks/2_dci.ipynb")
    assert "> **Theorem (Disintegration).**" in text
    assert re.search(r"(?m)^> \$\$ P_\\text\{init\}\(A\) = .* \\tag\{\d+\} \$\$$", text)


@pytest.mark.parametrize("name", BOOK.cells)
def test_a_folded_heading_hides_each_solution_and_nothing_else(name):
    folded = [
        cell.source
        for cell in PAGES[f"{name}.ipynb"].cells
        if cell.metadata.get("jp-MarkdownHeadingCollapsed")
    ]
    after_each = "\n".join(cell.source for cell in BOOK.cells[name]).split("```{solution-end}\n```")[1:]
    assert folded == [SOLUTION] * len(after_each)
    assert all(text.lstrip().startswith(("```{exercise}", "## ", "### ")) for text in after_each)


def test_a_directive_without_a_plain_form_is_refused():
    book = Book(bundle.ROOT)
    book.cells["book/index"][0].source += "\n```{video} film.mp4\n```\n"
    with pytest.raises(ValueError, match="book/index has the directive 'video'"):
        book.notebook("book/index")


def test_a_readers_work_is_kept_and_a_deleted_copy_comes_back(tmp_path):
    assert bundle.write_folder(tmp_path) == []
    copy = tmp_path / "notebooks/2_dci.ipynb"
    fresh = copy.read_bytes()
    copy.write_text("my work")
    assert bundle.write_folder(tmp_path) == ["notebooks/2_dci.ipynb"]
    assert copy.read_text() == "my work"
    copy.unlink()
    assert bundle.write_folder(tmp_path) == []
    assert copy.read_bytes() == fresh


def test_the_zip_has_every_file_that_a_notebook_reads_and_every_module_that_it_imports(tmp_path):
    bundle.write_zip(tmp_path / "book.zip")
    folder = zipfile.Path(tmp_path / "book.zip") / bundle.ZIP_FOLDER
    code = "\n".join(text for page in PAGES.values() for text in sources(page.cells, "code"))
    paths = set(re.findall(r"\.\./([\w./-]+)", code))
    assert "data/darcy_initial.nc" in paths
    modules = set(re.findall(r"(?m)^(?:from|import) (\w+)", code))
    paths |= {name for name in modules if (bundle.ROOT / name).is_dir()}
    assert [path for path in paths if not (folder / path).exists()] == []


def test_without_an_address_there_are_no_buttons():
    assert buttons("notebooks/2_dci.ipynb", {}) == []


def test_the_buttons_lead_to_this_commit_and_to_what_binder_makes():
    launch, repository, source = (each["url"] for each in buttons("notebooks/2_dci.ipynb", GITHUB))
    assert repository == "https://github.com/owner/name"
    assert source == "https://github.com/owner/name/blob/abc/notebooks/2_dci.ipynb"
    assert launch.startswith("https://mybinder.org/v2/gh/owner/name/abc?")
    assert parse_qs(urlsplit(launch).query) == {"urlpath": [f"lab/tree/{LAB_FOLDER}/notebooks/2_dci.ipynb"]}
    assert f"scripts.rerun.bundle {LAB_FOLDER}\n" in (bundle.ROOT / ".binder/postBuild").read_text()


def test_only_a_notebook_on_github_itself_is_launched():
    elsewhere = GITHUB | {"GITHUB_SERVER_URL": "https://git.example.org"}
    for found in (buttons("book/index.md", GITHUB), buttons("notebooks/2_dci.ipynb", elsewhere)):
        assert [each["text"] for each in found] == ["Repository", "Source of this page"]


def test_the_citation_file_agrees_with_the_library_and_the_book():
    citation = yaml.safe_load((bundle.ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    paper = citation["preferred-citation"]
    assert citation["version"] == dcilib.__version__
    names = [f"{each['given-names']} {each['family-names']}" for each in paper["authors"]]
    for page in ("book/index.ipynb", "book/rerun.ipynb"):
        text = " ".join(prose(page).replace("\n>", " ").split())
        assert [words for words in (paper["title"], paper["url"], *names) if words not in text] == []
