"""Run notebooks and store what they print, for nbval to compare against.

    python scripts/store_outputs.py notebooks/NAME.ipynb ...

A figure is stored as its digest. Pictures and HTML are left out: the book draws them anew, and they would
swamp the history.
"""

import os
import sys
from pathlib import Path

import nbformat
from figures import KERNEL_ENVIRONMENT
from nbclient import NotebookClient


def execute(path):
    os.environ.update(KERNEL_ENVIRONMENT)
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    return NotebookClient(notebook, resources=resources, record_timing=False, coalesce_streams=True).execute()


def store(notebook, path):
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "data" in output:
                output.data = {"text/plain": output.data["text/plain"]}
                output.metadata = {}
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    draft = path.with_suffix(".partial")
    nbformat.write(notebook, draft)
    draft.replace(path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        print(path)
        store(execute(path), path)
