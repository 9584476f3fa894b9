"""The installed command, run as a user would, and readers of what it writes."""

import csv
import io
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

from tests import forked

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent
TIMEOUT = 120


def command(*arguments, ranks=None):
    launcher = [str(BIN / "mpiexec"), "-n", str(ranks)] if ranks else []
    return [*launcher, str(BIN / "sdmd"), *map(str, arguments)]


def sdmd(*arguments, status=0, stdin=b"", ranks=None, **options):
    line = command(*arguments, ranks=ranks)
    needs_a_start = stdin or ranks or options or {"-", "--memory", "--mpi"} & set(line)
    if "PYTEST_CURRENT_TEST" in os.environ and not needs_a_start:
        done = forked.run(line, TIMEOUT)
    else:
        done = subprocess.run(line, input=stdin, capture_output=True, timeout=TIMEOUT, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def refused(*arguments, says, status=1, **options):
    """Asserts one error message that has all of `says`, and nothing on standard output."""
    done = sdmd(*arguments, status=status, **options)
    assert done.stderr.count("Error:") == 1, done.stderr
    for words in [says] if isinstance(says, str) else says:
        assert words in done.stderr, done.stderr
    assert not done.stdout
    return done


def start(*arguments, ranks=None):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(command(*arguments, ranks=ranks), bufsize=0, **pipes)


def finish(process, status=0, close_stdin=True):
    if not close_stdin:
        process.wait(TIMEOUT)
    out, err = (text.decode() for text in process.communicate(timeout=TIMEOUT))
    assert "Traceback" not in err, err
    assert process.returncode == status, err
    return out, err


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def table(text):
    """CSV text as a dict of columns."""
    rows = list(csv.DictReader(io.StringIO(text)))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def modes(directory):
    """Every dataset and attribute of a result's modes.h5."""
    return read_h5(Path(directory) / "modes.h5")


def saved_snapshots(directory):
    try:
        with h5py.File(Path(directory) / "checkpoint.h5", locking=False) as file:
            return int(file.attrs["n_snapshots"])
    except OSError:
        return 0


def assert_identical(first, second):
    assert Path(first, "spectrum.csv").read_bytes() == Path(second, "spectrum.csv").read_bytes()
    ours, theirs = modes(first), modes(second)
    for name, value in ours.items():
        if isinstance(value, np.ndarray):
            assert value.tobytes() == theirs[name].tobytes(), name
    checkpoints = [Path(each, "checkpoint.h5") for each in (first, second)]
    if all(path.exists() for path in checkpoints):
        stored = list(map(read_h5, checkpoints))
        for name in "history/log", "sketch/log", "sketch/basis":
            ours, theirs = (np.asarray(each.get(name, 0)).tobytes() for each in stored)
            assert ours == theirs, name


def save_h5(path, attrs=None, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(attrs or {})
    return path


def npy_bytes(*arrays):
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array)
    return stream.getvalue()


def without_module(name):
    """An environment in which importing `name` fails, as if its extra were not installed."""
    Path("blocked").mkdir(exist_ok=True)
    Path("blocked", f"{name}.py").write_text("raise ImportError('not installed')")
    # Importing netCDF4 points HDF5 to the filters that it brings.
    environment = {key: value for key, value in os.environ.items() if key != "HDF5_PLUGIN_PATH"}
    return environment | {"PYTHONPATH": f"{Path('blocked').absolute()}{os.pathsep}{ROOT}"}


def drawn(*arguments):
    """Runs `sdmd plot` in this process, and returns the figure that it saves."""
    from matplotlib.figure import Figure

    from sdmd_cli.commands.group import cli

    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as save:
        arguments = ["plot", *map(str, arguments), "-o", "drawn.png", "--overwrite", "--dpi", "40"]
        cli.main(arguments, standalone_mode=False)
    return save.call_args.args[0]


def titled(figure, start):
    (axes,) = [each for each in figure.axes if each.get_title("left").startswith(start)]
    return axes


def read_h5(path):
    """Every dataset and root attribute of a file."""
    with h5py.File(path) as file:
        found = dict(file.attrs)
        file.visititems(
            lambda name, node: found.update({name: node[()]}) if hasattr(node, "shape") else None
        )
    return found


def eigenvalues_in(text):
    """Of a spectrum CSV of real data, conjugates included."""
    values = table(text)["eigenvalue_real"] + 1j * table(text)["eigenvalue_imag"]
    return np.append(values, values[values.imag != 0].conj())
