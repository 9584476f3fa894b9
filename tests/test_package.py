import ast
import graphlib
import re
import shlex
import subprocess
import sys

from sdmd_cli.commands.group import cli
from tests.cli import ROOT, sdmd

# A module may import from its own row's entry and from the rows below. The longest name counts.
LAYERS = [
    ["commands", "api"],
    ["job"],
    ["output"],
    ["analysis"],
    ["run"],
    ["run.resources"],
    ["run.saved"],
    ["sources", "storage"],
    ["sources.discovery"],
    ["sources.timing"],
    ["sources.formats"],
    ["sources.protocol"],
    ["space"],
    ["core.tones"],
    ["core.solve"],
    ["core.stream"],
    ["core.arrays"],
    [""],
]
SAME_ROOM = {
    **dict.fromkeys(
        [f"sources.{name}" for name in ("selection", "names", "times", "conventions")],
        "sources.protocol",
    ),
    **dict.fromkeys(["core.communicator", "core.tiles"], "core.arrays"),
}
LEVEL = {name: level for level, row in enumerate(LAYERS) for name in row}
ONLY_IN = {"click": ("commands",), "h5py": ("sources.formats.hdf5", "storage", "output")}
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def room_of(module):
    rooms = [name for name in [*LEVEL, *SAME_ROOM] if f"{module}.".startswith(f"{name}.")]
    room = max(rooms, key=len, default="")
    return SAME_ROOM.get(room, room)


def imports():
    """(importer, imported) over the whole package, late imports included."""
    for path in (ROOT / "sdmd_cli").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT / "sdmd_cli").with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def test_imports_point_down():
    edges = {
        (module, name.removeprefix("sdmd_cli."))
        for module, name in imports()
        if name.startswith("sdmd_cli.") and module not in ("__init__", "__main__")
    }
    assert {room_of(module) for module, _ in edges} == set(LEVEL)
    for module, name in edges:
        here, there = room_of(module), room_of(name)
        assert here == there or LEVEL[here] < LEVEL[there], f"{module} imports {name}"
        assert {here.split(".")[0], there.split(".")[0]} != {"sources", "storage"}, module


def test_no_imports_form_a_circle():
    modules = {module for module, _ in imports()} - {"__init__"}
    graph = {module: set() for module in modules}
    for module, name in imports():
        name = name.removeprefix("sdmd_cli.")
        if module in graph:
            graph[module] |= {name, name.rpartition(".")[0]} & modules
    assert graph["job.run"]
    graphlib.TopologicalSorter(graph).prepare()


def test_job_holds_only_commands():
    names = {path.stem for path in (ROOT / "sdmd_cli/job").glob("[!_]*")}
    assert names <= set(cli.commands)


def test_libraries_stay_in_their_layers():
    for module, name in imports():
        library = name.split(".")[0]
        assert module.startswith(ONLY_IN.get(library, "")), f"{module} imports {library}"
        assert not (module.startswith("core") and library in ("pathlib", "tqdm")), module


def test_help_loads_no_numerics():
    script = "import sys, sdmd_cli.commands.group; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert all(name in sdmd("--help").stdout for name in cli.commands)


def test_manual_names_every_option_and_no_other():
    flags = {
        flag for c in cli.commands.values() for p in c.params for flag in p.opts + p.secondary_opts
    }
    text = re.sub(r"#SBATCH.*", "", "".join(path.read_text() for path in MANUAL))
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))
    assert named - {"--help", "--cpus-per-task", "--bind-to"} <= flags  # of srun and mpiexec
    spelled_short = {"--dataset", "--output", "--quiet", "--verbose"}
    assert {flag for flag in flags if flag.startswith("--")} - spelled_short <= named


def test_readme_runs_as_printed(tmp_path):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    first_screen = MANUAL[0].read_text().split("## Your own data")[0]
    for line in re.findall(
        r"^sdmd (?:run|resume|tones|plot|spectrum|export) .*", first_screen, re.MULTILINE
    ):
        done = sdmd(*shlex.split(line, comments=True)[1:])
        if line.startswith("sdmd run"):
            assert all(said in first_screen for said in done.stderr.splitlines())
            assert f"{float(done.stdout.splitlines()[2].split(',')[1]):.6f}" in first_screen


def test_python_example_prints_what_it_says():
    code = (ROOT / "docs/python.md").read_text().split("```python")[1].split("```")[0]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == code.split("# ")[-1].strip()


def test_tutorial_runs_as_printed(tmp_path, capsys):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    said = ""
    for kind, text in re.findall(
        r"```(\w*)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S
    ):
        if kind == "python":
            exec(text, {})
            assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.*)", text)
        elif kind == "sh":
            done = [sdmd(*shlex.split(line)[1:]) for line in text.splitlines()]
            said = "".join(each.stdout + each.stderr for each in done)
            assert ("Finding" in said) == ("sdmd run" in text)
        else:
            assert text in said
    assert {"noisy.png", "modes.pdf", "shedding.gif"} < {path.name for path in tmp_path.iterdir()}
