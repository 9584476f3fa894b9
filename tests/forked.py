"""The command's entry point in a process of its own, forked from one that has done the imports.

Those take most of a small run's time, and the tests start the command a few thousand times.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
MODULES = ["commands.session", "commands.printing", "job.info", "job.run", "job.tones"]
CONTEXT.set_forkserver_preload(["threadpoolctl", *(f"sdmd_cli.{name}" for name in MODULES)])


def run(arguments, timeout):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = CONTEXT.Process(target=_child, args=(arguments, dict(os.environ), outputs))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        texts = [path.read_bytes() for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _child(arguments, environment, outputs):
    from sdmd_cli.commands import main

    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = arguments
    main()
