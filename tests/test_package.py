import ast
import re
import shlex
import subprocess
import sys

import pytest

from sdmd_cli.commands import cli
from tests.cli import ROOT, sdmd

MAY_IMPORT = {
    "commands": {"job", "sources", "storage", "core"},
    "job": {"sources", "storage", "core"},
    "sources": {"core"},
    "storage": {"core"},
    "core": set(),
}
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    nodes = [
        node
        for path in (ROOT / "sdmd_cli" / layer).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    parts = {part for module in modules for part in module.split(".")[:2]}
    assert parts & MAY_IMPORT.keys() <= MAY_IMPORT[layer] | {layer}
    assert ("click" in parts) == (layer == "commands")
    assert layer != "core" or not parts & {"h5py", "pathlib", "tqdm"}


def test_help_loads_no_numerics():
    script = "import sys, sdmd_cli.commands; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert all(name in sdmd("--help").stdout for name in cli.commands)


def test_manual_names_every_option_and_no_other():
    flags = {
        flag for c in cli.commands.values() for p in c.params for flag in p.opts + p.secondary_opts
    }
    text = re.sub(r"#SBATCH.*", "", "".join(path.read_text() for path in MANUAL))
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))
    assert named - {"--help"} <= flags
    spelled_short = {"--dataset", "--output", "--quiet", "--verbose"}
    assert {flag for flag in flags if flag.startswith("--")} - spelled_short <= named


def test_readme_runs_as_printed(tmp_path):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    first_screen = MANUAL[0].read_text().split("## Your own data")[0]
    for line in re.findall(
        r"^sdmd (?:run|resume|plot|spectrum|export) .*", first_screen, re.MULTILINE
    ):
        done = sdmd(*shlex.split(line, comments=True)[1:])
        if line.startswith("sdmd run"):
            assert all(said in first_screen for said in done.stderr.splitlines())
            assert f"{float(done.stdout.splitlines()[2].split(',')[1]):.6f}" in first_screen


def test_python_example_prints_what_it_says():
    code = (ROOT / "docs/python.md").read_text().split("```python")[1].split("```")[0]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == code.split("# ")[-1].strip()
