"""What runs in a worker's process. It is sent there whole, so that the worker need not have dcilib."""

import copy
import gc
import os
import pickle
import random
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import cloudpickle
from numpy.random import Generator, RandomState, SeedSequence


def prepare(parent: int, packed: bytes) -> None:
    """What a new local process does first."""

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)  # the parent was killed, and this process would wait for work for ever

    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to answer
    if os.name == "posix":
        threading.Thread(target=follow_parent, daemon=True).start()
    _kept()["packed"] = packed


def run(token: str, packed: bytes | None, arguments: list[Any]) -> tuple[str, Any]:
    """The replies to a task, or the stage at which it went wrong and why.

    The model is unpacked here, once for each thread, so a failed import gets a plain answer.
    """
    kept, stage = _kept(), "unloadable"
    try:
        if kept.get("token") != token:
            before, shared = generators(), random.getstate()
            model = pickle.loads(packed or kept.pop("packed"))
            if random.getstate() != shared:  # an import has seeded it
                random.seed()
            brought = [(each, key[1]) for key, each in generators().items() if key not in before]
            kept.update(token=token, model=model, unused=brought, is_new=True)
        stage = "unsendable"
        return "replies", [_reply(kept, argument) for argument in arguments]
    except (Exception, SystemExit) as error:
        return stage, f"{type(error).__name__}: {error}"


def run_once(key: str, *task: Any) -> tuple[str, Any] | None:
    """Dask hands the task of a dead worker to the next, which a crash would kill too. This one declines."""
    import distributed

    # Workers in one process share a client, which closes when one of them retires.
    with suppress(OSError, RuntimeError):
        if (started := distributed.Event(key, client=distributed.get_client())).is_set():
            return None
        started.set()
    outcome = run(*task)
    with suppress(OSError, RuntimeError):
        distributed.Event(key, client=distributed.get_client()).clear()
    return outcome


def _kept() -> dict[str, Any]:
    """What lasts from task to task. This module's own variables would not: each task brings a copy."""
    return vars(threading.current_thread()).setdefault("dcilib_model", {})


def _reply(kept: dict[str, Any], argument: Any) -> tuple[bytes, str | None, float]:
    began, modules = time.perf_counter(), set(sys.modules) if kept.pop("is_new", False) else None
    try:
        answer, reason = kept["model"](copy.deepcopy(argument)), None  # arrays may arrive read-only
    except (Exception, SystemExit) as error:
        answer, reason = None, f"{type(error).__name__}: {error}"
    # Every copy of the model brings its generators in the same state, and would draw the same noise. Each
    # gets a new seed only after a call has used it, perhaps for a set-up that all the copies must share.
    used = [generator for generator, state in kept["unused"] if _state(generator) != state]
    kept["unused"] = [pair for pair in kept["unused"] if not any(pair[0] is each for each in used)]
    if modules is not None:
        used += _generators_of(set(sys.modules) - modules)
    for generator in used:
        _reseed(generator)
    if used:
        return _reply(kept, argument)
    return cloudpickle.dumps(answer), reason, time.perf_counter() - began


def generators() -> dict[tuple[int, bytes], Any]:
    """The random generators in this process, by identity and state, but for `random`'s own: Dask uses it."""
    # Not bit generators themselves: one that another thread is still making would crash if asked its state.
    kinds = (Generator, RandomState, SeedSequence, random.Random)
    shared, found = vars(random)["_inst"], {}
    for each in [each for each in gc.get_objects() if issubclass(type(each), kinds) and each is not shared]:
        with suppress(Exception):  # some have no state to give
            found[id(each), _state(each)] = each
    return found


def _generators_of(modules: set[str]) -> list[Generator]:
    """Those that are variables of some modules, which the model has imported only when it was called."""
    spaces = [getattr(sys.modules.get(name), "__dict__", {}).copy() for name in modules]
    return [each for space in spaces for each in space.values() if type(each) is Generator]


def _state(generator: Any) -> bytes:
    if isinstance(generator, SeedSequence):
        return pickle.dumps(generator.n_children_spawned)
    if isinstance(generator, Generator):
        bits: Any = generator.bit_generator
        return pickle.dumps((bits.state, getattr(bits.seed_seq, "n_children_spawned", 0)))
    legacy = isinstance(generator, RandomState)
    return pickle.dumps(generator.get_state(legacy=False) if legacy else generator.getstate())


def _reseed(generator: Any) -> None:
    if isinstance(generator, Generator):
        bits: Any = generator.bit_generator
        bits.__setstate__(type(bits)().__getstate__())
    elif isinstance(generator, SeedSequence):
        SeedSequence.__init__(generator)
    else:
        generator.seed()
