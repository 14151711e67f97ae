"""Put the summary and the figures on a page."""

import json
import os
from importlib.resources import files

import jinja2
import xarray as xr

from dcilib import __version__
from dcilib.diagnostics import summary
from dcilib.errors import InputError
from dcilib.files.atomic import replacing
from dcilib.problem.pairs import Observed, as_pairs
from dcilib.reporting import figures

FORMAT_VERSION = 1


def report(result: xr.Dataset, observed: Observed, path: str | os.PathLike[str]) -> None:
    """Write one HTML page: the verdict, the fit of each constraint, convergence, and the parameters.

    The page has no scripts and needs no network or other file. Its histograms have bands from `replicates`,
    unless the result has lost its fit or has more than 500,000 samples.

    Parameters
    ----------
    result
        What `invert` or `adapt` returned, or that read back from netCDF.
    observed
        The observations that it was given.
    path
        The file to write. An interrupted write leaves any old one whole.
    """
    account, pairs = summary(result), as_pairs(observed, result)
    constrained = json.loads(result.attrs["qoi"])
    if [list(names) for names, _ in pairs] != constrained:
        raise InputError(
            f"The result was constrained by {constrained}. Pass the observations that it was given."
        )
    bands = figures.band_weights(result)
    parameters, hidden = figures.parameters(result, {name for names in constrained for name in names}, bands)
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        version=__version__,
        format=FORMAT_VERSION,
        summary=account,
        notes=str(result.attrs.get("input_notes", "")).splitlines(),
        fits=zip(
            account.constraints.itertuples(),
            (figures.fits(result, *pair, bands) for pair in pairs),
            strict=True,
        ),
        convergence=figures.convergence(result),
        parameters=parameters,
        hidden=hidden,
        banded=bands is not None,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
