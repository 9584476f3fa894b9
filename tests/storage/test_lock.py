"""The lock, with a writer on another machine played by a file of its name."""

import os
import threading
from pathlib import Path

import pytest

from sdmd_cli.storage import lock
from sdmd_cli.storage.atomic import replacing, sole_writer

TARGET = Path("result")
REMOTE_LOCK, REMOTE_TEMPORARY = (Path(f".result.sdmd-{kind}-far-1-1") for kind in ("lock", "tmp"))


@pytest.fixture(autouse=True)
def remote_writer(in_an_empty_directory, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    REMOTE_LOCK.write_text("node7")
    REMOTE_TEMPORARY.write_text("half")


def test_live_writer_elsewhere_keeps_its_lock_and_its_files():
    done = threading.Event()

    def beat():
        while not done.wait(0.02):
            os.utime(REMOTE_LOCK)

    threading.Thread(target=beat, daemon=True).start()
    with pytest.raises(lock.LockedError, match="on node7"), sole_writer([TARGET], TARGET):
        pass
    done.set()
    assert set(Path().iterdir()) == {REMOTE_LOCK, REMOTE_TEMPORARY}


def test_dead_writer_elsewhere_does_not_block():
    with sole_writer([TARGET], TARGET), replacing(TARGET) as temporary:
        temporary.write_text("new")
    assert list(Path().iterdir()) == [TARGET]


def test_writer_that_was_taken_for_dead_replaces_nothing():
    with sole_writer([TARGET], TARGET):
        lock.hidden_beside(TARGET, "lock").unlink()
        TARGET.write_text("the successor's")
        with pytest.raises(lock.LockedError, match="taken over"), replacing(TARGET) as temporary:
            temporary.write_text("late")
    assert TARGET.read_text() == "the successor's"
