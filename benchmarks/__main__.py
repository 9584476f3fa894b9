"""python -m benchmarks [PART...]. Needs 15 GB in TMPDIR and 16 GB of memory."""

import importlib.util
import os
import sys
import tempfile
from dataclasses import replace

import numpy as np

from benchmarks.accuracy import accuracy
from benchmarks.archives import HARMONICS, Archive
from benchmarks.harness import REPEATS, Bench, print_table, processor_ticks, target
from sdmd_cli.core.stream.engine import VECTORS_ON_TRIAL
from tests.cli import command, sdmd, table
from tests.reference import distance, nearest

STANDARD = Archive()
PIV = Archive(135 * 80, 8000, "npy", "float32", noise=0.3, frequency=0.888 / 20)
SLOW = int(os.environ.get("SDMD_BENCH_SLOW_REPEATS", 3))  # of contenders that take a minute
HEADER = ["", "Time (s)", "Peak memory (MB)", "Eigenvalue error"]


def row(name, timing, archive):
    return [
        name,
        f"{timing.seconds:.2f}",
        f"{timing.megabytes:.0f}",
        f"{timing.error(archive):.1e}",
    ]


def standard(bench):
    """200,000 × 1,000 float64, rank 25, max-rank 50, warm cache"""
    rivals = {
        "NumPy, method of snapshots": "snapshots",
        "modred": "modred",
        "PyDMD RDMD": "rdmd",
        "PyDMD DMD": "pydmd",
        "PyDMD BOPDMD, rank 11": "bopdmd",
        "dask, svd_compressed": "dask_svd",
        "The paper, pair by pair": "pair_by_pair",
    }
    if not importlib.util.find_spec("modred"):
        print("modred is not installed, and is left out.")
        del rivals["modred"]
    ours = {
        "sdmd": [],
        "sdmd --precision single": ["--precision", "single"],
        "sdmd --method opt, rank 11": ["--method", "opt", "--rank", 11],
    }
    commands = {name: bench.sdmd(STANDARD, *options) for name, options in ours.items()}
    commands |= {name: bench.rival(rival, STANDARD) for name, rival in rivals.items()}
    commands |= {name: bench.rival(name, STANDARD) for name in ("plain_read", "matmul_rate")}
    timings = bench.side_by_side(commands, dict.fromkeys(list(rivals)[1:], min(REPEATS, SLOW)))
    double, single = timings["sdmd"], timings["sdmd --precision single"]
    read, rate = timings["plain_read"].value, timings["matmul_rate"].value
    k, b = 50 + VECTORS_ON_TRIAL, 50
    flops = STANDARD.n_points * STANDARD.n_snapshots / b * (2 * b * k + b * b + 2 * k * (k + b))
    limit = read + flops / rate
    rows = [row(name, timings[name], STANDARD) for name in [*ours, *rivals]]
    rows += [
        ["sdmd's streaming phase", f"{double.streaming:.2f}", "", ""],
        ["The limit", f"{limit:.2f}", "", ""],
    ]
    print_table(HEADER, rows)
    print(
        f"The limit: {read:.2f} s to read, and {flops / 1e9:.0f} Gflop at {rate / 1e9:.0f} a second"
    )
    print("PyDMD's DMD and RDMD spend part of fit() on a condition number. Only sdmd writes files.")
    for name, factor in {"modred": 5, "PyDMD DMD": 20, "The paper, pair by pair": 30}.items():
        if name in timings:
            target(f"speed over {name}", timings[name].seconds / double.seconds, at_least=factor)
    in_memory = timings["NumPy, method of snapshots"]
    target("time over NumPy's", double.seconds / in_memory.seconds, at_most=0.8)
    target("peak memory, MB", double.megabytes, at_most=350)
    target("streaming over the limit", double.streaming / limit, at_most=2)
    target("single: speed over PyDMD", timings["PyDMD DMD"].seconds / single.seconds, at_least=40)
    target("single: time over double's", single.seconds / double.seconds, at_most=0.7)
    target("single: peak memory, MB", single.megabytes, at_most=200)
    leading = [
        each.eigenvalues[nearest(each.eigenvalues, STANDARD.eigenvalues)]
        for each in (single, double)
    ]
    target("single: leading eigenvalues from double's", distance(*leading), at_most=1e-5)


def shapes(bench):
    """Few points and many snapshots, and many delays, beside the first release"""
    cases = {
        "200 × 200,000, -q": (replace(STANDARD, n_points=200, n_snapshots=200_000), ["-q"], 5),
        "the same with --sketch none": (
            replace(STANDARD, n_points=200, n_snapshots=200_000),
            ["-q", "--sketch", "none"],
            None,
        ),
        "260 × 4,000, --delays 31": (
            replace(STANDARD, n_points=260, n_snapshots=4000),
            ["--delays", 31],
            3,
        ),
    }
    for name, (archive, options, factor) in cases.items():
        line = bench.sdmd(archive, *options, rank="auto", max_rank=64)
        if factor is None:
            print_table(HEADER, [row(name, *bench.side_by_side({name: line}).values(), archive)])
            continue
        commands = {name: line, "the first release": bench.first_release(line)}
        timings = bench.side_by_side(commands, {"the first release": min(REPEATS, SLOW)})
        print_table(HEADER, [row(key, timing, archive) for key, timing in timings.items()])
        now, then = timings.values()
        target("speed over the first release", then.seconds / now.seconds, at_least=factor)
    line = bench.sdmd(cases["200 × 200,000, -q"][0], rank="auto", max_rank=64)
    (checked,) = bench.side_by_side({"": line}).values()
    print(f"  The check of 200 × 200,000 took {checked.check:.1f} s.")
    target("its time over the run's", checked.check / (checked.seconds - checked.check), at_most=2)


def cold(bench):
    """The standard case, with the archive not in the page cache"""
    line = bench.sdmd(STANDARD)
    commands = {"cold": line, "read": bench.rival("plain_read", STANDARD), "warm": line}
    cold, read, warm = bench.side_by_side(commands, cold=["cold", "read"]).values()
    times = {
        "Streaming, cold": cold.streaming,
        "A plain read, cold": read.value,
        "Streaming, warm": warm.streaming,
    }
    print_table(HEADER[:2], [[name, f"{seconds:.2f}"] for name, seconds in times.items()])
    target(
        "cold over the longer of the others",
        cold.streaming / max(read.value, warm.streaming),
        at_most=1.2,
    )


def scaling(bench):
    """Ten times the snapshots, and ten times the points"""
    small = replace(STANDARD, n_points=20_000)
    archives = {
        "20,000 × 1,000": small,
        "20,000 × 10,000": replace(small, n_snapshots=10_000),
        "200,000 × 1,000": STANDARD,
    }
    timings = bench.side_by_side({name: bench.sdmd(each) for name, each in archives.items()})
    rows = [
        [*row(name, timings[name], each), f"{timings[name].streaming:.2f}"]
        for name, each in archives.items()
    ]
    print_table([*HEADER, "Streaming (s)"], rows)
    base, longer, wider = timings.values()
    target("time, ten times the snapshots", longer.seconds / base.seconds, at_most=10.5)
    target("memory, ten times the snapshots", longer.megabytes / base.megabytes, at_most=1.1)
    target("time, ten times the points", wider.seconds / base.seconds, at_most=10.5)
    target("memory, ten times the points", wider.megabytes / base.megabytes, at_most=10)
    bench.discard(archives["20,000 × 10,000"])


def ordinary(bench):
    """Data as they often are"""
    archives = {
        "Standard": STANDARD,
        "Offset of 101325": replace(STANDARD, offset=101325),
        "Clean float32 (--rank auto)": replace(STANDARD, noise=0, dtype="float32"),
        "30% land, as NaN": replace(STANDARD, land=0.3),
        "A directory of NPY files": replace(STANDARD, form="steps"),
    }
    commands = {
        name: bench.sdmd(each, rank=25 if each.noise else "auto") for name, each in archives.items()
    }
    timings = bench.side_by_side(commands)
    print_table(HEADER, [row(name, timings[name], each) for name, each in archives.items()])
    for name in list(archives)[1:]:
        target(
            f"{name}, over standard",
            timings[name].seconds / timings["Standard"].seconds,
            at_most=1.5,
        )
    bench.discard(*list(archives.values())[1:])


def layouts(bench):
    """Compressed, and with many steps stored together"""
    gzip, last, tall = (
        replace(STANDARD, form=form) for form in ("gzip", "time-last", "tall-chunks")
    )
    archives = {
        "Standard": STANDARD,
        "gzip and shuffle": gzip,
        "Time last": last,
        "Chunks of 1,000 steps": tall,
    }
    commands = {
        name: bench.sdmd(each, "--time-axis", int(each is last)) for name, each in archives.items()
    }
    commands |= {"h5py": bench.rival("h5py_read", gzip), "read": bench.rival("plain_read", last)}
    timings = bench.side_by_side(commands)
    rows = [row(name, timings[name], each) for name, each in archives.items()]
    print_table(
        HEADER,
        [*rows, ["h5py, only reading the gzip file", f"{timings['h5py'].value:.2f}", "", ""]],
    )
    target(
        "gzip over h5py's read",
        timings["gzip and shuffle"].seconds / timings["h5py"].value,
        at_most=1.25,
    )
    for name in "Time last", "Chunks of 1,000 steps":
        ratio = (timings[name].seconds - timings["read"].value) / timings["Standard"].seconds
        target(f"{name}, less one read, over standard", ratio, at_most=3)
    bench.discard(gzip, last, tall)


def memory(bench):
    """The standard case under --memory 300M"""
    archives = {"HDF5": STANDARD, "NPY": replace(STANDARD, form="npy")}
    timings = bench.side_by_side(
        {name: bench.sdmd(each, "--memory", "300M") for name, each in archives.items()}
    )
    print_table(HEADER, [row(name, timings[name], each) for name, each in archives.items()])
    for name, timing in timings.items():
        target(f"{name}, peak memory, MB", timing.megabytes, at_most=300)
    bench.discard(archives["NPY"])


def formats(bench):
    """200,000 × 1,250 float64, 2 GB, under --memory 300M"""
    for like, others in ("h5", ["netcdf3", "zarr"]), ("gzip", ["zarr-gzip"]):
        archives = {
            form: replace(STANDARD, n_snapshots=1250, form=form) for form in [like, *others]
        }
        commands = {name: bench.sdmd(each, "--memory", "300M") for name, each in archives.items()}
        timings = bench.side_by_side(commands, dict.fromkeys(commands, min(REPEATS, 3)))
        print_table(HEADER, [row(name, timings[name], each) for name, each in archives.items()])
        for form in others:
            target(
                f"{form} over {like}", timings[form].seconds / timings[like].seconds, at_most=1.5
            )
            target(f"{form}, peak memory, MB", timings[form].megabytes, at_most=300)
        bench.discard(*archives.values())


def disk(bench):
    """4,000,000 × 200 float32 with the basis on disk, at the default ranks"""
    large = replace(STANDARD, n_points=4_000_000, n_snapshots=200, dtype="float32")
    small = replace(large, n_points=400_000)
    cases = {
        "4,000,000 points, free memory": (large,),
        "4,000,000 points, --memory 300M": (large, "--memory", "300M"),
        "400,000 points, --memory 300M": (small, "--memory", "300M"),
    }
    commands = {name: bench.sdmd(*each, rank="auto", max_rank=64) for name, each in cases.items()}
    timings = bench.side_by_side(commands, dict.fromkeys(commands, min(REPEATS, 3)))
    print_table(HEADER, [row(name, timings[name], each[0]) for name, each in cases.items()])
    free, bounded, fewer = timings.values()
    target("peak memory, MB", bounded.megabytes, at_most=300)
    target("time over that with free memory", bounded.seconds / free.seconds, at_most=2.5)
    target("memory, ten times the points", bounded.megabytes / fewer.megabytes, at_most=1.1)
    bench.discard(large, small)


def history(bench):
    """What the history and the check cost"""
    short = replace(STANDARD, n_points=20_000, n_snapshots=3000, dtype="float32")
    long = replace(short, n_snapshots=30_000)
    commands = {
        "Standard, --history none": (STANDARD, "-q", "--history", "none"),
        "Standard": (STANDARD, "-q", "--sketch", "none"),
        "Standard, with the check": (STANDARD, "--sketch", "none"),
        "20,000 × 3,000": (short, "-q"),
        "20,000 × 30,000": (long, "-q"),
        "20,000 × 3,000, with the check": (short,),
        "20,000 × 30,000, with the check": (long,),
    }
    timings = bench.side_by_side({name: bench.sdmd(*each) for name, each in commands.items()})
    print_table(HEADER, [row(name, timings[name], each[0]) for name, each in commands.items()])
    without, kept, checked, fewer, more, fewer_checked, more_checked = timings.values()
    target("time with the history over without", kept.seconds / without.seconds, at_most=1.05)
    target("memory, ten times the snapshots", more.megabytes / fewer.megabytes, at_most=1.15)
    target(
        "the same, with the check", more_checked.megabytes / fewer_checked.megabytes, at_most=1.15
    )
    target("time with the check over without", checked.seconds / kept.seconds, at_most=1.1)
    print(
        "  The check took, in s:",
        *(f"{t.check:.2f}" for t in (checked, fewer_checked, more_checked)),
    )
    growth = more_checked.check / fewer_checked.check
    target("its time, ten times the snapshots", growth, at_most=10 * np.log(30_000) / np.log(3000))
    bench.discard(short, long)


def sketch(bench):
    """What the sketch costs in the standard case, and a second pass for 16 SPOD modes"""
    kept = bench.folder / "kept"
    sdmd("run", bench.path(STANDARD), "--rank", 25, "--max-rank", 50, "-q", "-o", kept)
    modes = ["--segment", 64, "--at", "0.01:0.25", "-o", bench.output / "s.h5", "--reread"]
    commands = {
        "--sketch none": bench.sdmd(STANDARD, "-q", "--sketch", "none"),
        "with the sketch": bench.sdmd(STANDARD, "-q"),
        "with the check too": bench.sdmd(STANDARD),
        "spod --reread": command("spod", kept, *modes),
    }
    timings = bench.side_by_side(commands, dict.fromkeys(commands, 3 * REPEATS))
    rows = [[name, f"{t.seconds:.2f}", f"{t.megabytes:.0f}"] for name, t in timings.items()]
    print_table(HEADER[:3], rows)
    without, run, checked, reread = timings.values()
    target("time with the sketch over without", run.seconds / without.seconds, at_most=1.1)
    target("memory with the sketch over without", run.megabytes / without.megabytes, at_most=1.05)
    target("the check's time over the run's", checked.check / run.seconds, at_most=0.1)
    target("time of --reread over the run's", reread.seconds / run.seconds, at_most=0.6)


def mpi(bench):
    """The standard case on single-threaded ranks, one core each"""
    commands = {}
    for ranks in 1, 2:
        launcher, *rest = bench.sdmd(STANDARD, "--mpi", "--threads", 1, ranks=ranks)
        commands[f"{ranks} rank{'s' * (ranks > 1)}"] = [launcher, "-bind-to", "hwthread", *rest]
    tiny = bench.sdmd(replace(STANDARD, n_points=200, n_snapshots=100), "--mpi", ranks=2)
    *both, idle = bench.side_by_side(commands | {"tiny": tiny}).values()
    rows = [
        [*row(name, each, STANDARD), f"{each.streaming:.2f}"]
        for name, each in zip(commands, both, strict=True)
    ]
    print_table(
        ["", "Time (s)", "Peak memory a rank (MB)", "Eigenvalue error", "Streaming (s)"], rows
    )
    target(
        "streaming speed of two ranks over one", both[0].streaming / both[1].streaming, at_least=1.6
    )
    share = (both[1].megabytes - idle.megabytes) / (both[0].megabytes - idle.megabytes)
    target(
        f"a rank's share of the memory beyond the {idle.megabytes:.0f} MB of a tiny run",
        share,
        at_most=0.6,
    )


def piv(bench):
    """Synthetic data of the size of the paper's PIV: 135 × 80 points, 8,000 snapshots at 20 Hz"""
    (whole,) = bench.side_by_side(
        {"": bench.sdmd(PIV, "--dt", 0.05, rank="auto", max_rank=25)}
    ).values()
    short = replace(PIV, n_snapshots=2000)
    arguments = command(
        "run", "-", "--time-axis", 0, "--max-rank", 25, "--every", 1, "-o", bench.output
    )
    (live,) = bench.side_by_side({"": arguments}, stdin=bench.path(short)).values()
    assert len(live.outputs[-1][0].splitlines()) == short.n_snapshots
    rows = [
        row("8,000 from a file", whole, PIV),
        ["2,000 on standard input, --every 1", f"{live.seconds:.2f}", f"{live.megabytes:.0f}", ""],
    ]
    print_table(HEADER, rows)
    found = np.sort(table(whole.outputs[-1][0])["frequency"])[1:]
    print("Planted (Hz):", *(f"{f:.5f}" for f in 0.888 * HARMONICS))
    print("Found (Hz):  ", *(f"{f:.5f}" for f in found))
    target("snapshots a second with --every 1", short.n_snapshots / live.seconds, at_least=200)


def startup(bench):
    """Start-up, with the standard case's result"""
    bench.side_by_side({"": bench.sdmd(STANDARD)}, {"": 1})
    result = bench.output.rename(bench.folder / "standard.sdmd")
    commands = {
        "import numpy, h5py": [sys.executable, "-c", "import numpy, h5py"],
        "sdmd --help": command("--help"),
        "sdmd spectrum": command("spectrum", result),
    }
    timings = bench.side_by_side(commands, dict.fromkeys(commands, 11))
    print_table(HEADER[:2], [[name, f"{timing.seconds:.2f}"] for name, timing in timings.items()])
    for name in list(commands)[1:]:
        ratio = timings[name].seconds / timings["import numpy, h5py"].seconds
        target(f"{name} over the import", ratio, at_most=2.5)


PARTS = {
    part.__name__: part
    for part in (
        standard,
        shapes,
        cold,
        scaling,
        ordinary,
        layouts,
        memory,
        formats,
        disk,
        history,
        sketch,
        mpi,
        piv,
        startup,
        accuracy,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part named {', '.join(unknown)}; there are {', '.join(PARTS)}")
    print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}, NumPy {np.__version__}")
    with tempfile.TemporaryDirectory(prefix="sdmd-bench-") as folder:
        shared = Bench(folder)
        for name in sys.argv[1:] or PARTS:
            print(f"\n## {name}: {PARTS[name].__doc__}\n", flush=True)
            before = processor_ticks()
            PARTS[name](shared)
            worked, stolen = processor_ticks() - before
            if stolen > 0.02 * worked:
                print(
                    f"  Other guests took {stolen / (worked + stolen):.0%} of the processor time."
                )
