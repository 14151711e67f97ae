"""Reading tables of text beside pandas, and inverting a very wide one from the command line."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import dcilib
from benchmarks.timing import Row, in_process, side_by_side

READ = ((60_000, 20), (1_000_000, 20))
WIDE = (1_000, 5_000)
_DISTINCT_ROWS = 20_000  # a longer table repeats them, which spares minutes of writing


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.csv")
        for shape in READ:
            write_table(path, *shape)
            yield reading(path, "{:,} rows and {} columns, with a few gaps".format(*shape))
        write_table(path, *READ[1], labels=True)
        yield reading(path, "the same size, with a column of labels")
        annotated = path.with_name("annotated.csv")
        annotated.write_text(path.read_text().replace("\n", "\n# a comment\n", 1) + "\nSource: a footer\n")
        with warnings.catch_warnings(action="ignore", category=dcilib.TrustWarning):
            ours, theirs = side_by_side(lambda: dcilib.read(annotated), lambda: pd.read_csv(path), 1)
        yield (
            "Reading that file with a comment and a footer",
            "pandas, without them",
            f"{ours:.2f} s, {ours / theirs:.1f} times as long",
            "within 3 times the time",
        )
        write_table(path, *WIDE)
        yield from inverting(path, *WIDE)


def write_table(path: Path, count: int, width: int, labels: bool = False) -> None:
    """Normal values with all their digits. One in a thousand is missing, except in the first column."""
    random = np.random.default_rng(0)
    values = random.normal(size=(min(count, _DISTINCT_ROWS), width))
    values[:, 1:][random.random((len(values), width - 1)) < 0.001] = np.nan
    frame = pd.DataFrame(values).add_prefix("q")
    if labels:
        frame["q1"] = random.choice(["clay", "sand", "loam"], len(frame))
    header, _, body = frame.to_csv(index=False).partition("\n")
    with path.open("w", newline="") as file:
        file.writelines([header, "\n", *[body] * (count // len(values))])


def reading(path: Path, size: str) -> Row:
    ours, theirs = side_by_side(lambda: dcilib.read(path), lambda: pd.read_csv(path), 1)
    our_peak, their_peak = (
        in_process("tables", f"peak({name!r}, {str(path)!r})") for name in ("dcilib", "pandas")
    )
    return (
        f"Reading a CSV file of {size}",
        "pandas",
        f"{ours:.2f} s, {ours / theirs:.1f} times as long; "
        f"{our_peak:,.0f} MB, {our_peak / their_peak:.1f} times as much",
        "within 1.5 times the time and the memory",
    )


def peak(reader: str, path: str) -> float:
    """How many megabytes a process grows by at its largest, while it reads the file."""
    read = dcilib.read if reader == "dcilib" else pd.read_csv
    before = _largest_size()
    read(path)
    return _largest_size() - before


def _largest_size() -> float:
    # Linux carries the other figure over from the parent process.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def inverting(path: Path, count: int, width: int) -> Iterator[Row]:
    observed = path.with_name("observed.csv")
    pd.DataFrame({"q0": np.random.default_rng(1).normal(0.3, 0.8, 300)}).to_csv(observed, index=False)
    cases = (
        ("with one constraint, to a CSV file", observed, "result.csv", 0),
        ("with one constraint, to a netCDF file", observed, "result.nc", 0),
        ("refusing to join all its columns", path, "result.csv", 2),
    )
    for work, file, output, status in cases:
        command = [sys.executable, "-c", "from dcilib.cli import main; main()", "invert", str(path)]
        command += ["--observed", str(file), "-o", str(path.with_name(output))]
        start = time.perf_counter()
        run = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if run.returncode != status:
            raise RuntimeError(run.stdout + run.stderr)
        yield (
            f"`dcilib invert` on {count:,} rows and {width:,} columns, {work}",
            "",
            f"{seconds:.1f} s",
            "under 10 s",
        )
