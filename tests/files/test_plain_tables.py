"""An ordinary table of any names, labels, numbers and gaps reads back as it was written."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest

import dcilib

NAMES = [
    *(
        "k",
        "head",
        "flux",
        "x1",
        "x2",
        "m",
        "s",
        "Total",
        "mean",
        "n",
        "id",
        "Na",
        "nan_count",
        "error",
        "débit",
        "温度",
    ),
    *(
        "age group",
        "rate; total",
        "a,b",
        "W/m²",
        "depth (m)",
        "K(1,1)",
        'say "x"',
        "clay %",
        "p<0.5",
        "a|b",
        "=x",
        "2050",
    ),
]
LABELS = [
    *(
        ["clay", "sand", "loam"],
        ["m", "f"],
        ["under 65", "over 65"],
        ["a;1", "b;2"],
        ["a,b", "c, d"],
        ["x|y", "z"],
    ),
    *(
        ["1D2", "2D3"],
        ["none", "low", "high"],
        ["#1", "#2", "b"],
        ["5%", "10%"],
        ['5" pipe', "it's"],
        ["SD", "N", "NE"],
    ),
    *(
        ["2024-01-01", "2024-02-01"],
        ["kg", "g", "[a]"],
        ["placebo", "5 mg"],
        ["-", "+"],
        ["<5", ">5"],
        ["a\nb", "c"],
    ),
    *(["Total", "part"], ["min", "max", "base"], ["Source: a long note on the run", "ok"], ["True", "False"]),
]


def column(random, rows, kind):
    if kind == "label":
        return random.choice(np.array(LABELS[random.integers(len(LABELS))], object), rows)
    if kind == "run":
        return np.array([f"r{at}" for at in range(rows)], object)
    if kind == "whole":
        return random.integers(-5, random.choice([2, 100, 10**12]), rows)
    return (random.normal(size=rows) * 10.0 ** random.integers(-8, 9)).round(random.choice([3, 30]))


def table(random, numeric):
    rows = random.choice([3, 8, 30, 400], p=[0.2, 0.4, 0.3, 0.1])
    names = [name for name in NAMES if not numeric or not set(name) & set(' ,;|"')]
    kinds = ["fraction"] if numeric else ["fraction", "fraction", "whole", "label", "label", "run"]
    chosen = random.choice(names, random.integers(1, 6), replace=False).tolist()
    frame = pd.DataFrame({name: column(random, rows, random.choice(kinds)) for name in chosen})
    gaps = random.random(frame.shape) < random.choice([0, 0, 0.1, 0.3])
    failed = random.choice([0, 0, 1, 2])  # runs at one end that gave no numbers
    gaps[slice(failed) if random.random() < 0.5 else slice(rows - failed, None), frame.dtypes.eq(float)] = (
        True
    )
    gaps[rows // 2] = False
    return frame.mask(gaps)


def as_r_does(frame, path, separator, decimal=".", corner=True):
    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '""') + '"'
        return "NA" if pd.isna(value) else repr(value).replace(".", decimal)

    rows = [[str(at), *row] for at, row in enumerate(frame.itertuples(index=False), start=1)]
    lines = [separator.join(map(cell, row)) + "\n" for row in [[""] * corner + list(frame), *rows]]
    path.write_text("".join(lines), encoding="utf-8")


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "plain.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "indexed.tsv": lambda frame, path: frame.to_csv(path, sep="\t"),
    "quoted.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "write_csv.csv": lambda frame, path: as_r_does(frame, path, ","),
    "write_csv2.csv": lambda frame, path: as_r_does(frame, path, ";", ","),
    "write_table.txt": lambda frame, path: as_r_does(frame, path, " ", corner=False),
    "savetxt.txt": lambda frame, path: np.savetxt(path, frame, header=" ".join(frame), encoding="utf-8"),
    "savetxt.csv": lambda frame, path: np.savetxt(
        path, frame, delimiter=",", header=",".join(frame), encoding="utf-8"
    ),
}


def cells(columns):
    return {
        name: [None if pd.isna(x) or x == "" else x for x in each.values.tolist()]
        for name, each in columns.items()
    }


def misread(folder, name, seed):
    """What was read and said, if it is not what was written."""
    frame = table(np.random.default_rng(seed), numeric=name.startswith("savetxt"))
    WRITERS[name](frame, folder / name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = dcilib.read(folder / name)
    said = [str(each.message) for each in caught if "was read as a sample" not in str(each.message)]
    return (found, said) if said or cells(found.variables) != cells(frame) else None


@pytest.mark.parametrize("name", WRITERS)
def test_it_reads_back_as_written(tmp_path, name):
    assert [seed for seed in range(60) if misread(tmp_path, name, seed)] == []
