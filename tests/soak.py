"""Kill runs at random instants; each must still end bit-identical to an uninterrupted one.

Each attempt keeps the basis in memory, on disk or in --scratch, whatever the one before did.
"""

import argparse
import contextlib
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

from tests.cli import assert_identical, command, save_h5, sdmd
from tests.reference import waves

FILES = ["checkpoint.h5", "modes.h5", "spectrum.csv"]


def kill_once(arguments, output, rng, duration):
    """Returns what the run was doing when it died, or None if it ended first.

    Half of the kills wait for a file to be under way, as writing is a small part of the time.
    """
    process = subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL)
    aim = rng.choice([None, None, *FILES[:2]])
    if aim:
        time.sleep(rng.uniform(0, duration / 2))
        while process.poll() is None and not is_writing(process, output / aim):
            time.sleep(0.0005)
    time.sleep(rng.uniform(0, 0.01 if aim else duration))
    process.kill()
    if process.wait() == 0:
        return None
    assert process.returncode == -signal.SIGKILL
    unfinished = [name for name in FILES if is_writing(process, output / name)]
    return f"writing {unfinished[-1]}" if unfinished else "elsewhere"


def is_writing(process, path):
    with contextlib.suppress(FileNotFoundError):
        pattern = f".{path.name}.sdmd-tmp-*-{process.pid}-*"
        return any(each.stat().st_size > 1 for each in path.parent.glob(pattern))
    return False


def soak(folder, kills, seed):
    rng = random.Random(seed)
    archive = save_h5(folder / "a.h5", u=waves(4000, 1200, noise=0.1))
    output, whole = folder / "killed", folder / "whole"
    run = ["run", archive, "--max-rank", 24, "--rank", 21, "--block-size", 100, "-q"]
    # Solved from the history, whose log has several entries.
    run += ["--window", "5:", "--drop", 600, "--amplitudes", "optimal"]
    run += ["--checkpoint-every", "0s"]
    started = time.monotonic()
    sdmd(*run, "-o", whole)
    duration = time.monotonic() - started
    scratch = folder / "scratch"
    scratch.mkdir()
    storage = {
        "in memory": [],
        "on disk": ["--basis", "disk"],
        "in --scratch": ["--basis", "disk", "--scratch", scratch],
    }
    phases, runs = Counter(), 0
    while phases.total() < kills:
        for _ in range(min(rng.randint(1, 4), kills - phases.total())):
            resumes = (output / FILES[0]).exists() and rng.random() < 0.5
            arguments = (
                ["resume", output, "-q", "--checkpoint-every", "0s"]
                if resumes
                else [*run, "-o", output]
            )
            where = rng.choice(list(storage))
            if phase := kill_once([*arguments, *storage[where]], output, rng, duration):
                phases[f"{where}, {phase}"] += 1
        sdmd(*run, "-o", output, *rng.choice(list(storage.values())))
        assert_identical(whole, output)
        assert sorted(path.name for path in output.iterdir()) == FILES
        assert not any(scratch.iterdir())
        shutil.rmtree(output)
        runs += 1
    return SimpleNamespace(kills=phases.total(), runs=runs, phases=dict(sorted(phases.items())))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        outcome = soak(Path(scratch), options.kills, options.seed)
    print(f"{outcome.kills} kills over {outcome.runs} runs, all bit-identical: {outcome.phases}")
