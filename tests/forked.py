"""The command's entry point in a process of its own, forked from one that has done the imports.

Those take most of a small run's time, and the tests start the command a few thousand times.
"""

import importlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONSTANTS = "SDMD_TEST_CONSTANTS"
CONTEXT = multiprocessing.get_context("forkserver")
MODULES = ["commands.group", "commands.printing", "job.info", "job.run", "analysis.tones"]
CONTEXT.set_forkserver_preload(["threadpoolctl", *(f"sdmd_cli.{name}" for name in MODULES)])


def set_constant(monkeypatch, name, value):
    """In the commands that are forked from now on; `name` is from the package's root."""
    constants = json.loads(os.environ.get(CONSTANTS, "{}"))
    monkeypatch.setenv(CONSTANTS, json.dumps(constants | {name: value}))


def run(arguments, timeout, stdin=b""):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        outputs[0].with_name("stdin").write_bytes(stdin)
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
    os.dup2(os.open(outputs[0].with_name("stdin"), os.O_RDONLY), 0)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    for path, value in json.loads(environment.get(CONSTANTS, "{}")).items():
        module, _, name = f"sdmd_cli.{path}".rpartition(".")
        assert hasattr(importlib.import_module(module), name)
        setattr(sys.modules[module], name, value)
    sys.argv = arguments
    main()
