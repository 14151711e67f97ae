import os
import shutil
from importlib.util import find_spec

import pytest
from playwright.sync_api import sync_playwright

# These need the extra "book", which a test of the library alone does without.
if not find_spec("jupyter_book"):
    collect_ignore = ["test_browser.py", "test_reference.py", "test_rerun.py", "test_zip.py"]

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="session")
def browser():
    names = filter(None, [os.environ.get("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"])
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)
