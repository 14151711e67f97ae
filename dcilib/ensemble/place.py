"""The path of a set of runs, which only one job may use at a time."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from tqdm import tqdm

from dcilib.errors import InputError
from dcilib.files.atomic import check_writable

_WORTH_KEEPING = 10  # seconds of work. An error sooner than this leaves no temporary folder behind


def notify(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def folder_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


def checked_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a destination before any work is done for it."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".nc", ".nc4"):
        raise InputError(f"The runs are written as netCDF, and {path} is not. End the name in .nc.")
    check_writable(path)
    return Path(path).absolute()  # the model may change the working folder


@contextmanager
def workplace(path: str | os.PathLike[str] | None) -> Iterator[Path]:
    """The user's path, locked, or else a temporary one. If the work is cut short, that stays and is named."""
    if path is not None:
        with locked(place := checked_path(path), briefly=False):
            yield place
        return
    temporary, began, keep = Path(tempfile.mkdtemp(prefix="dcilib-"), "runs.nc"), time.monotonic(), False
    try:
        yield temporary
    except BaseException as error:
        worth_it = isinstance(error, KeyboardInterrupt) or time.monotonic() - began > _WORTH_KEEPING
        if keep := worth_it and folder_of(temporary).exists():
            error.add_note(
                f"The finished runs are kept. To go on, repeat the call with path={str(temporary)!r}."
            )
        raise
    finally:
        if not keep:
            shutil.rmtree(temporary.parent, ignore_errors=True)


@contextmanager
def locked(path: Path, briefly: bool) -> Iterator[None]:
    """Keep other jobs off a path. They wait their turn behind a brief user, and are refused by a long one.

    The operating system holds the locks, and frees them when a process ends, however it ends.
    """
    with ExitStack() as turn:
        turn.enter_context(_holding(path, "turn", wait=True))
        with _holding(path, "lock", wait=False):
            if not briefly:
                turn.close()
            yield


@contextmanager
def _holding(path: Path, kind: str, wait: bool) -> Iterator[None]:
    file = path.resolve().with_name(f".{path.resolve().name}.{kind}")
    lock = FileLock(file, blocking=wait)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another job is using {path}. Wait until it has ended, stop it, or choose another output."
        ) from None
    except OSError as error:  # some network file systems have no locks
        if not wait:
            notify(f"{path} cannot be locked ({error}). See that no other job uses it meanwhile.")
    try:
        yield
    finally:
        with suppress(OSError):  # safe while it is held: filelock lets go of a file that has no name
            file.unlink()
        lock.release()
