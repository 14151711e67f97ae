"""The book's bibliography in plain Markdown."""

import codecs
from pathlib import Path

import latexcodec  # noqa: F401  (it registers the codec "ulatex")
from pybtex.database import Entry, parse_file

# The first of these that an entry has says where it appeared.
_VENUES = ("journal", "booktitle", "publisher", "howpublished", "institution", "school")


def read_works(folder: Path) -> dict[str, Entry]:
    return {
        key: work for path in sorted(folder.glob("*.bib")) for key, work in parse_file(path).entries.items()
    }


def cited(works: list[Entry], in_brackets: bool) -> str:
    """As in "Jiang et al. (2026)", or "(Jiang et al., 2026)"."""
    pairs = [(_short_names(work), work.fields["year"]) for work in works]
    if in_brackets:
        return "(" + "; ".join(f"{names}, {year}" for names, year in pairs) + ")"
    return ", ".join(f"{names} ({year})" for names, year in pairs)


def listed(works: list[Entry]) -> str:
    return "\n".join(sorted({f"- {_in_full(work)}" for work in works}))


def _in_full(work: Entry) -> str:
    fields = work.fields
    venue = next((fields[name] for name in _VENUES if name in fields), "")
    link = f"https://doi.org/{fields['doi']}" if "doi" in fields else fields.get("url")
    parts = [
        f"{', '.join(_surnames(work))} ({fields['year']})",
        f"*{_plain(fields['title'])}*",
        _plain(venue),
    ]
    return ". ".join(filter(None, parts)) + (f". <{link}>" if link else ".")


def _short_names(work: Entry) -> str:
    names = _surnames(work)
    return " and ".join(names) if len(names) <= 2 and "others" not in names else f"{names[0]} et al."


def _surnames(work: Entry) -> list[str]:
    people = work.persons.get("author") or work.persons["editor"]
    return [_plain(" ".join(person.prelast_names + person.last_names)) for person in people]


def _plain(latex: str) -> str:
    return latex if "$" in latex else codecs.decode(latex, "ulatex").replace("{", "").replace("}", "")
