"""Run a model over many samples, here or on a Dask cluster, so that no finished run is lost.

`initial` and `draws` give the parameters. A `runner` cuts them into tasks for its `workers`, which may be
`remote` or a `cluster`, and `model` checks the answers. Each finished `chunk` goes to a `checkpoint`, in a
locked `place`. It may import `files`, `problem` and `models`.
"""

from dcilib.ensemble.run import simulate

__all__ = ["simulate"]
