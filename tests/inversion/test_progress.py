import io
import sys

import pytest

from dcilib.inversion.progress import progress_bar


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_a_log_gets_no_bar_unless_it_asks(monkeypatch, progress, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar(progress, total=2) as bar:
        bar.refresh()
    assert ("\r" in stream.getvalue()) == shown
