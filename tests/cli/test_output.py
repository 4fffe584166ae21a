"""Output files are replaced whole, or not at all."""

import contextlib
import os
import resource
import signal
import threading

import pytest

from jaxsparse._base import archive
from jaxsparse.cli import output


@contextlib.contextmanager
def full_disk(room):
    """Writing past `room` bytes of any file fails."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_full_disk_leaves_the_old_figure(tmp_path, name, start):
    (ax,), path = output.new_axes(), tmp_path / name
    output.write_figure(ax, path)
    before = path.read_bytes()
    with pytest.raises(OSError, match=name), full_disk(1000):
        output.write_figure(ax, path)
    assert before.startswith(start) and path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    with archive.replacing(pipe) as file:
        file.write(b"links")
    reader.join(10)
    assert received == [b"links"] and pipe.is_fifo()
