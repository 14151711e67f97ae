"""What the README says of its example is true."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_example_prints_what_is_shown(capsys):
    code, shown = (re.search(rf"```{kind}\n(.*?)```", README, re.DOTALL)[1] for kind in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == shown


def test_links_lead_to_files():
    assert [link for link in re.findall(r"\]\((?!https:)(.*?)\)", README) if not (ROOT / link).exists()] == []
