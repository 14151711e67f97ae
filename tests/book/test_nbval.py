"""The comparison of notebooks with their stored results fails when a number or a figure changes."""

import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# Neither a progress bar nor a value that a semicolon hides may count as output.
PRINT = "from tqdm import tqdm; print(*tqdm([1.138])); object();"
TABLE = "display({'text/plain': '1.138', 'text/html': '<b>1.138</b>'}, raw=True)"
FIGURE = "import matplotlib.pyplot as plt; plt.bar([1, 2], [0.1235, 1]); plt.title('Epoch 5');"
DIGEST = '<Figure>\naxes 1 "Epoch 5" x "" y ""\n  2 bars #1f77b4 ~ x 1.000 2.000; y 0.123 1.000'
STEPPER = """
from dcilib.stepper import Stepper
(line,) = plt.plot([0, 1])
stepper = Stepper(line.figure, "Epoch", "")
for top in (1, 0.5):
    line.set_ydata([0, top])
    stepper.add(line)
plt.close()
stepper"""
FRAMES = """<Stepper with 2 frames>
Epoch 1
axes 1 x "" y ""
  line #1f77b4 -, 2 points ~ x 0.000 1.000; y 0.000 1.000
Epoch 2
  line #1f77b4 -, 2 points ~ x 0.000 1.000; y 0.000 0.500"""


def cell(source, kind, stored):
    output = new_output(kind, text=stored) if kind == "stream" else new_output(kind, {"text/plain": stored})
    return new_code_cell(source, execution_count=1, outputs=[output])


def texts(stored):
    return [
        cell(PRINT, "stream", stored + "\n"),
        cell("1.138", "execute_result", stored),
        cell(TABLE, "display_data", stored),
    ]


def test_nbval_fails_on_exactly_the_cells_that_changed(tmp_path):
    same = [
        cell("sorted({'np', 'digest', 'install'} & set(dir()))", "execute_result", "[]"),
        *texts("1.138"),
        *(cell(FIGURE, "display_data", DIGEST.replace("0.123", each)) for each in ("0.123", "0.124")),
        cell(STEPPER, "execute_result", FRAMES),
    ]
    changed = [
        *texts("1.139"),
        cell(FIGURE, "display_data", DIGEST.replace("0.123", "0.127")),
        cell(FIGURE, "display_data", DIGEST.replace("Epoch 5", "Epoch 6")),
        cell(FIGURE, "display_data", "<Figure>"),
        cell(STEPPER, "execute_result", FRAMES.replace("0.500", "0.515")),
    ]
    cells = same + changed
    nbformat.write(new_notebook(cells=cells), tmp_path / "page.ipynb")
    for name in ("conftest.py", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "scripts/figures", tmp_path / "scripts/figures")
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-v", "page.ipynb"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == pytest.ExitCode.TESTS_FAILED, run.stdout
    for number, outcome in enumerate(["PASSED"] * len(same) + ["FAILED"] * len(changed)):
        assert f"Cell {number} {outcome}" in run.stdout


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_no_cell_escapes_the_comparison(path):
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "code":
            assert cell.execution_count, "nbval does not compare a cell that was never run: make notebooks"
            assert "nbval" not in f"{cell.source} {cell.metadata}".lower()
