"""The progress bar of long calls."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """Unless told, it shows only where a line can be drawn over, and tqdm's own TQDM_DISABLE allows."""
    if progress is not None:
        options["disable"] = not progress
    elif not _is_watched():
        options["disable"] = True
    return tqdm(delay=0 if progress else 3, leave=False, **options)


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, and not to a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
