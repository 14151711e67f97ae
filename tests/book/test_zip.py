"""Do with the site's zip what a reader would: unpack it, type two commands, and run the paper's examples."""

import os
import secrets
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress

import nbformat
import pytest

from scripts.rerun import bundle

# They share one installation, so one worker takes them all.
pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("zip")]


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """The arguments for a subprocess in the unpacked zip, with a new environment and nothing of the clone."""
    home = tmp_path_factory.mktemp("a reader")
    shutil.unpack_archive(bundle.ROOT / "_build/html" / bundle.ZIP_NAME, home)
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("JUPYTER", "PYTHON"))
    }
    environment |= {f"JUPYTER_{kind}_DIR": str(home / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    environment["PATH"] = os.pathsep.join([str(home / "venv/bin"), os.defpath])
    environment["PIP_COMPILE"] = "false"  # most of what is installed is never imported
    place = {"cwd": home / bundle.ZIP_FOLDER, "env": environment}
    install, _ = bundle.commands()
    subprocess.run(shlex.split(install), check=True, **place)
    return place


def printed(path):
    cells = nbformat.read(path, as_version=4).cells
    return "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("name", ["notebooks/6_1_linear.ipynb", "notebooks/6_2_darcy.ipynb"])
def test_an_example_of_the_paper_prints_what_the_book_does(reader, name):
    quiet = reader | {"env": reader["env"] | {"TQDM_DISABLE": "1"}}
    subprocess.run(["jupyter", "execute", "--inplace", name], check=True, **quiet)
    assert "epochs: stalled" in printed(reader["cwd"] / name)
    assert printed(reader["cwd"] / name) == printed(bundle.ROOT / name)


@pytest.fixture
def lab(reader, browser):
    """A page that has logged in to the JupyterLab of the second command."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, token = free.getsockname()[1], secrets.token_hex()
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", "--port-retries=0"]
    options += [
        f"--IdentityProvider.token={token}",
        "--LabApp.extension_manager=readonly",
        "--LabApp.news_url=None",
    ]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with subprocess.Popen([*shlex.split(bundle.commands()[1]), *options], **reader) as server:
        try:
            wait_for(port, server)
            with browser.new_context(base_url=f"http://127.0.0.1:{port}") as context:
                context.request.get(f"/lab?token={token}")
                context.set_default_timeout(90_000)
                yield context.new_page()
        finally:
            server.terminate()


def wait_for(port, server):
    deadline = time.monotonic() + 120
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.2)
    pytest.fail("JupyterLab did not start.")


def test_jupyterlab_leads_from_the_contents_to_a_page_with_its_solutions_folded(lab):
    lab.goto("/lab/tree/contents.ipynb")
    lab.get_by_role("link", name="The linear example", exact=False).first.click()
    page = lab.locator(".jp-NotebookPanel:visible")
    text = page.locator(".jp-RenderedMarkdown")
    text.get_by_text("Jiang et al. (2026)").first.wait_for()
    page.locator("mjx-container").first.wait_for()
    lab.goto("/lab/tree/notebooks/6_1_linear.ipynb#Exercise-1")
    text.get_by_text("Why do two maps recover the means").last.wait_for()
    answer = text.get_by_text("The mean of each QoI is one linear equation")
    assert not answer.is_visible()
    page.locator(".jp-showHiddenCellsButton").first.click()
    answer.wait_for()
