"""Rerun the PDE example as the paper's text states it, and store what the book shows in data/as_stated.nc.

The ensembles stay in build/as_stated/ and are used again; delete that folder to solve them anew. With the
argument `computed`, only the inversions on MrHyDE's runs are repeated, and the rest of the file is kept.
"""

import sys
import warnings
from pathlib import Path

import xarray as xr
from stored import store

import dcilib
from dcilib import paper
from dcilib.ensemble.darcy import simulate_darcy
from dcilib.models.darcy import RandomField

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "data" / "as_stated.nc"
SAMPLES = 100_000
SHOWN_MODES = 16
# The text divides the squared distance by 2 * 0.1. A correlation length is usually squared there.
ETAS = {"literal": 0.1**0.5, "squared": 0.1}
CASES = {"separate": paper.SEPARATE, "paired": paper.PAIRED}
METHODS = {
    "published": {"stopping": "paper", "kl_tol": 1e-6},
    "default": {"method": "iterative"},
    "dual": {"method": "dual"},
}


def ensemble(reading: str, seed: int, data_generating: bool) -> xr.Dataset:
    path = ROOT / "build" / "as_stated" / f"{reading}_{seed}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        field = RandomField(eta=ETAS[reading], covariance="squared-exponential")
        simulate_darcy(
            SAMPLES, seed=seed, sensors=range(1, 9), data_generating=data_generating, field=field, path=path
        )
    return dcilib.read(path)


def outcome(initial: xr.Dataset, observations: xr.Dataset, case: str, method: str) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore", category=dcilib.TrustWarning):  # kept as `problems`
        observed = dict.fromkeys(CASES[case], observations)
        result = dcilib.invert(initial, observed, progress=False, **METHODS[method])
    summary = dcilib.summary(result, "coefficient")
    figures = {
        "epochs": result.attrs["epochs"],
        "stop_reason": result.attrs["stop_reason"],
        "sound": summary.sound,
        "problems": " ".join(summary.problems),
        "effective_size": dcilib.effective_sample_size(result),
        "constraints_missed": int((~summary.constraints.met).sum()),
        "worst_misfit": summary.constraints.misfit.max(),
    }
    print(case, method, *figures.values(), flush=True)
    means = {f"mode_{name}": ("mode", summary.means[name].to_numpy()) for name in ("mean", "standard_error")}
    return xr.Dataset(figures | means, {"mode": initial.mode.values})


def outcomes(initial: xr.Dataset, data_generating: xr.Dataset) -> xr.Dataset:
    first_rows = initial[["pressure", "speed"]].isel(
        sample=slice(4), sensor=slice(8)
    )  # tests solve these again
    initial, observations = paper.darcy_qoi(initial, data_generating)
    initial = initial[["coefficient", *paper.SEPARATE]].isel(mode=slice(SHOWN_MODES))
    grid = [[outcome(initial, observations, case, method) for method in METHODS] for case in CASES]
    table = xr.combine_nested(grid, ["case", "method"], data_vars="all", coords="minimal", join="exact")
    first_rows = {f"first_{name}": (values.dims, values.values) for name, values in first_rows.items()}
    return table.assign(**first_rows, samples=initial.sizes["sample"])


def main() -> None:
    names = ("initial", "data_generating")
    tables = {"computed": outcomes(*(dcilib.read(ROOT / "data" / f"darcy_{name}.nc") for name in names))}
    history = f"dcilib {dcilib.__version__}: make as-stated"
    if sys.argv[1:] == ["computed"]:
        kept = dcilib.read(OUTPUT).load()
        tables |= {
            reading: kept.sel(setup=reading).drop_vars(["setup", "case", "method"]) for reading in ETAS
        }
        history = (
            f"{kept.attrs['history'].partition(';')[0]}; 'computed' again with dcilib {dcilib.__version__}"
        )
    else:
        tables |= {
            reading: outcomes(ensemble(reading, 1, False), ensemble(reading, 2, True)) for reading in ETAS
        }
    stored = xr.concat(tables.values(), "setup", data_vars="all", coords="minimal", join="exact")
    stored = stored.assign_coords(setup=list(tables), case=list(CASES), method=list(METHODS))
    stored.attrs = {
        "title": "The paper's PDE example as it was computed, and under two readings of its text",
        "history": history,
        "comment": "'computed' uses MrHyDE's runs in data/. 'literal' and 'squared' use the covariances "
        "exp(-d^2 / 0.2) and exp(-d^2 / 0.02), 10 x 10 modes, 100 x 100 cells, the norm of the velocity, "
        "and independent draws: seed 1 for the initial samples and 2 for the data-generating ones.",
        "license": "MIT",
    }
    store(stored, OUTPUT.name)


if __name__ == "__main__":
    main()
