"""Run every problem over many seeds, print the scores, and store the trials for the chapter on trust."""

from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import xarray as xr

import dcilib
from scripts.stored import store
from validation.catalogue import PROBLEMS
from validation.trials import rows_of, scores

SEEDS = range(300, 340)  # not those on which the limits were chosen, or that the tests use

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        table = pd.concat(pool.map(rows_of, range(len(PROBLEMS)), [SEEDS] * len(PROBLEMS)))
    print(table.groupby(["family", "method"], sort=False).apply(scores).round(3), scores(table), sep="\n")
    columns = {name: ("trial", table[name].tolist()) for name in table}
    attrs = {
        "title": "Verdicts on problems with known answers",
        "history": f"dcilib {dcilib.__version__}, make trust",
    }
    store(xr.Dataset(columns, attrs=attrs), "trust.nc")
