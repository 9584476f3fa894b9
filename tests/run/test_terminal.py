"""Streaming with standard error on a terminal, where messages share it with the progress bar."""

import contextlib
import fcntl
import os
import pty
import subprocess
import termios
import threading
from pathlib import Path

import numpy as np
import pytest

from tests.cli import TIMEOUT, command, modes, npy_bytes, saved_snapshots, sdmd, wait_until
from tests.reference import batch_eigenvalues, distance, waves

DATA = waves(200, 60, noise=0.1)
MASKED = np.where(np.arange(200) < 7, np.nan, DATA)
OPTIONS = ["--block-size", 10, "--rank", 7, "--max-rank", "none", "-o", "out"]


class Terminal:
    """A run whose controlling terminal is a pseudo-terminal, and whose input is a pipe or files."""

    def __init__(self, source, *options):
        self.source, self.shown, self.n_sent = source, b"", 0
        self.keyboard, screen = pty.openpty()
        termios.tcsetwinsize(screen, (24, 80))
        Path("in").mkdir()
        inputs = ["-"] if source == "pipe" else ["in", "--follow", "--idle-timeout", "2s"]
        self.process = subprocess.Popen(
            command("run", *inputs, *OPTIONS, *options),
            stdin=subprocess.PIPE,
            stdout=screen,
            stderr=screen,
            bufsize=0,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(2, termios.TIOCSCTTY, 0),
        )
        os.close(screen)
        self.watcher = threading.Thread(target=self.watch, daemon=True)
        self.watcher.start()

    def watch(self):
        with contextlib.suppress(OSError):
            while text := os.read(self.keyboard, 4096):
                self.shown += text

    def send(self, snapshots):
        for snapshot in snapshots:
            if self.source == "pipe":
                self.process.stdin.write(npy_bytes(snapshot))
            else:
                np.save("in/.next.npy", snapshot)
                Path("in/.next.npy").rename(f"in/{self.n_sent:03}.npy")
            self.n_sent += 1

    def end(self, status):
        self.process.stdin.close()
        self.process.wait(TIMEOUT)
        self.watcher.join(TIMEOUT)
        os.close(self.keyboard)
        shown = self.shown.decode()
        assert (self.process.returncode, "Traceback" in shown) == (status, False), shown
        return shown


@pytest.fixture(params=["pipe", "follow"])
def source(request):
    return request.param


def test_messages_in_mid_stream(source):
    options = ["-v", "--checkpoint-every", "0s", "--history", "2K", "--every", 20]
    terminal = Terminal(source, *options)
    terminal.send(MASKED)
    shown = terminal.end(0)
    for message in " snapshots [", "Masked: 7 of 200", "Saved 10 ", "history", '"n_snapshots": 40':
        assert message in shown
    assert distance(modes("out")["eigenvalues"], batch_eigenvalues(DATA[:, 7:], 7)) < 1e-9


def test_bad_data_in_mid_stream(source):
    terminal = Terminal(source)
    terminal.send([*DATA[:20], *MASKED[20:30]])
    assert "--missing previous" in terminal.end(1)
    assert saved_snapshots("out") == 20


def test_ctrl_c_loses_nothing(source):
    terminal = Terminal(source, "--checkpoint-every", "0s", "--idle-timeout", "1m")
    terminal.send(MASKED[:30])
    wait_until(lambda: saved_snapshots("out") == 30)
    os.write(terminal.keyboard, b"\x03")
    terminal.process.wait(TIMEOUT)
    assert "Snapshots 0 to 29 are saved" in terminal.end(130)
    if source == "pipe":
        sdmd("resume", "out", "-", stdin=npy_bytes(*MASKED[30:]))
    else:
        terminal.send(MASKED[30:])
        sdmd("resume", "out")
    assert distance(modes("out")["eigenvalues"], batch_eigenvalues(DATA[:, 7:], 7)) < 1e-9
