"""Call a model on an existing Dask cluster, whose scheduler decides which worker gets which task."""

import math
import pickle
import time
import uuid
import warnings
from concurrent.futures import CancelledError, Future
from typing import Any

import cloudpickle

from dcilib.ensemble import shipped
from dcilib.ensemble.chunk import Chunk
from dcilib.ensemble.model import Model
from dcilib.ensemble.place import notify
from dcilib.ensemble.remote import RemoteWorkers
from dcilib.ensemble.workers import DeathError, Reader
from dcilib.errors import InputError

CONNECT_SECONDS = 10
RETURN_SECONDS = 60  # how long to wait for a worker after the last one has gone
_POLL_SECONDS = 1
_FEWEST_TASKS = 128  # in the scheduler's hands. It gives them to late workers, and sizes a cluster by them
_RUN_ONCE = pickle.loads(cloudpickle.dumps(shipped.run_once))  # a copy, which Dask cannot send by its name


class Cluster(RemoteWorkers):
    """A run whose worker dies is tried once more, since the machine may be at fault. Then it fails."""

    second_chance = True

    def __init__(self, model: Model, address: str) -> None:
        super().__init__(model, 0)
        try:
            import distributed
        except ImportError:
            raise InputError("A scheduler needs Dask. Install it: pip install 'dask[distributed]'.") from None
        try:
            self._client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` "
                "prints, such as tcp://127.0.0.1:8786."
            ) from error
        self._closing.callback(self._client.close)
        self._address, self._executor = address, self._client.get_executor(pure=False)
        with warnings.catch_warnings(action="ignore"):  # Dask would warn of a large model
            self._sent = self._client.submit(bytes, self._packed, pure=False)
        self._polled, self._last_seen = -math.inf, math.inf
        if not self._threads():
            notify(f"Waiting for a worker to join the Dask scheduler at {address}.")

    def width(self, isolated: bool = False) -> int:
        threads = self._threads() or [1]
        if isolated:  # a crash takes the worker's other threads with it
            return len(threads) if max(threads) == 1 else 1
        return sum(threads) * max(2, math.ceil(_FEWEST_TASKS / sum(threads)))

    def submit(self, arguments: list[Any], read: Reader) -> Future:
        key = f"dcilib-{uuid.uuid4().hex}"
        try:
            return self._executor.submit(_RUN_ONCE, key, self._token, self._sent, arguments, key=key)
        except Exception as error:  # of a bare kind, from a client that has closed
            raise self._lost() from error

    def result(self, future: Future, read: Reader) -> list[Chunk]:
        import distributed

        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = None
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise self._lost() from error
        if outcome is None:
            raise DeathError("its Dask worker died")
        return self._unpack(outcome, read)

    def _threads(self) -> list[int]:
        """How many each worker has."""
        if time.monotonic() - self._polled < _POLL_SECONDS:
            return self._counts
        try:
            self._counts: list[int] = list(self._client.nthreads().values())
        except (OSError, AttributeError, RuntimeError) as error:  # a closed client has no scheduler
            raise self._lost() from error
        paused, self._polled = time.monotonic() - self._polled > RETURN_SECONDS / 10, time.monotonic()
        if self._counts or paused:  # a cluster may shrink to nothing while a round is planned
            self._last_seen = self._polled if self._counts else math.inf
        elif self._polled - self._last_seen > RETURN_SECONDS:
            raise ConnectionError(
                f"Every Dask worker at {self._address} has died, and none came back. Start them with a "
                "nanny, which restarts a worker after a crash, and run again."
            )
        return self._counts

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"Lost the Dask scheduler at {self._address}. Restart it and run again.")
