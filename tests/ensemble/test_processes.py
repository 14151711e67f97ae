import copy
import os
import random
import signal
import subprocess
import sys
import threading
import time
import types

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dcilib
from dcilib import InputError, TrustWarning

SLOW_RUN = """
import os, signal, sys, time
from pathlib import Path
import numpy as np
import dcilib

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it as ignored

def model(p):
    if p[0] >= 4:
        Path(sys.argv[1], f"{os.getpid()}.busy").touch()
        time.sleep(60)
    return {"q": 2 * p[0]}

rows = np.arange(8.0)[:, None]
dcilib.simulate(model, rows, vectorized=False, chunk=1, processes=2, path=Path(sys.argv[1], "a.nc"))
"""


def test_a_lambda_gives_the_same_samples_in_other_processes():
    options = {"initial": {"a": stats.norm()}, "size": 20, "chunk": 5}
    samples = dcilib.simulate(
        lambda p: {"q": p["a"] ** 2, "pid": 0 * p["a"] + os.getpid()}, processes=2, **options
    )
    xr.testing.assert_identical(
        samples.drop_vars("pid"), dcilib.simulate(lambda p: {"q": p["a"] ** 2}, **options)
    )
    assert len(set(samples.pid.values) - {os.getpid()}) == 2


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_run_that_crashes_or_exits_fails_alone(vectorized):
    def model(x):
        if 2 in x:
            os._exit(3)
        if 7 in x:
            sys.exit("no licence")
        return {"q": 2 * x[..., 0]}

    rows = np.arange(9.0)[:, None]
    with pytest.warns(TrustWarning, match="failed on 2 of 9 samples, first with 'its process died"):
        samples = dcilib.simulate(model, rows, chunk=3, processes=2, vectorized=vectorized)
    np.testing.assert_array_equal(samples.q, [0, 2, np.nan, 6, 8, 10, 12, np.nan, 16])
    assert "SystemExit: no licence" in samples.failure_reasons


def test_a_model_that_cannot_travel_is_named(monkeypatch):
    module = types.ModuleType("only_here")
    exec("def model(x): return {'q': x}", module.__dict__)
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(InputError, match=r"cannot load the model.*only_here"):
        dcilib.simulate(module.model, np.eye(2), processes=1)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        dcilib.simulate(lambda x: lock, np.eye(2), processes=1)


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stop_does_not_wait_for_the_model_and_keeps_what_is_done(tmp_path, name):
    process = subprocess.Popen([sys.executable, "-c", SLOW_RUN, tmp_path], stderr=subprocess.PIPE)
    try:
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*.busy"))) < 2:
            assert time.monotonic() < deadline, "the workers did not start"
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        process.communicate(timeout=30)  # the pipe closes only when the workers have gone too
    finally:
        process.kill()
    seen = []
    model = lambda p: seen.append(p[0]) or {"q": 2 * p[0]}  # noqa: E731
    samples = dcilib.simulate(model, np.arange(8.0)[:, None], vectorized=False, path=tmp_path / "a.nc")
    assert seen == [0, 4, 5, 6, 7]  # the first shows that the model is the same
    np.testing.assert_array_equal(samples.q, 2 * np.arange(8))


@pytest.mark.parametrize(
    "make",
    [np.random.default_rng, np.random.RandomState, random.Random, lambda seed: stats.norm().rvs],
    ids=["Generator", "RandomState", "Random", "SciPy"],
)
def test_each_process_keeps_its_model_and_draws_noise_of_its_own(make):
    generator, kept = make(1), {"calls": 0}
    draw = getattr(generator, "random", generator)

    def model(p):
        kept["calls"] += 1
        if "coefficient" not in kept:  # a set-up that must be the same everywhere
            kept["coefficient"] = draw()
        return kept | {"noise": draw(), "pid": os.getpid()}

    samples = dcilib.simulate(model, [stats.norm()], 200, vectorized=False, processes=2)
    assert len(np.unique(samples.pid)) == 2
    assert len(np.unique(samples.noise)) == 200
    assert len(np.unique(samples.coefficient)) == 1
    assert samples.calls.max() >= 100


def test_a_module_that_the_model_imports_and_a_seed_that_it_spawns_give_their_own_noise(tmp_path):
    (tmp_path / "late_solver.py").write_text("import numpy as np\ngenerator = np.random.default_rng(1)")
    seeds, fixed = np.random.SeedSequence(1), np.random.default_rng(2)

    def model(p):
        sys.path.append(str(tmp_path))
        import late_solver

        noise = [late_solver.generator.normal(), np.random.default_rng(seeds.spawn(1)[0]).normal()]
        return {"noise": noise, "same": copy.deepcopy(fixed).normal()}

    samples = dcilib.simulate(model, [stats.norm()], 100, vectorized=False, processes=2)
    assert len(np.unique(samples.noise)) == 200
    assert (samples.same == np.random.default_rng(2).normal()).all()


def test_generators_that_a_module_seeds_give_noise_of_their_own_too(tmp_path):
    (tmp_path / "seeded_model.py").write_text(
        "import random, numpy as np\n"
        "generator = np.random.default_rng(1); np.random.seed(1); random.seed(1)\n"
        "def model(p): return {'noise': [generator.normal(), np.random.normal(), random.random()]}"
    )
    program = (
        "import dcilib, numpy as np, seeded_model\n"
        "runs = dcilib.simulate(seeded_model.model, np.ones((50, 1)), vectorized=False, processes=2)\n"
        "print(len(np.unique(runs.noise)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip() == "150"
