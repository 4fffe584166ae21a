import io
import sys

import pytest

from jaxsparse._base import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    "kind, wanted, quiet_seconds, shows",
    [
        (Terminal, True, 0, True),
        (Notebook, True, 0, True),
        (io.StringIO, True, 0, False),
        (Terminal, False, 0, False),
        (Terminal, True, 1000, False),
    ],
)
def test_only_a_long_job_on_a_screen_shows_a_bar(monkeypatch, kind, wanted, quiet_seconds, shows):
    monkeypatch.setattr(sys, "stderr", kind())
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    with progress.progress_bar("counting", wanted=wanted, total=0) as bar:
        bar.total += 3
        bar.update(3)
    assert ("counting" in sys.stderr.getvalue()) == bool(sys.stderr.getvalue()) == shows


def test_a_process_without_standard_error_runs(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress.progress_bar("counting") as bar:
        assert bar.disable
