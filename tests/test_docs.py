"""The manual's examples run, its links lead somewhere, and the layers are as it says."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import pytest

from benchmarks.demo import write_inputs
from fctn_cli.cli import run
from tests.scenes import scene

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "cli",
    "precompiling",
    "api xarray_backend",
    "jobs",
    "files recovery",
    "compression",
    "tensor degrade metrics",
]


def write_demo(folder):
    """Small stand-ins for the files of `make demo`."""
    write_inputs(folder, (1000 + 8000 * scene((24, 24, 13))).astype("uint16"), 255 * scene((24, 26, 3, 9)))


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    return [line for block in fenced(page, "sh") for line in block.splitlines() if line.startswith("fctn ")]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "sample_configs", "sample_configs", ignore=shutil.ignore_patterns("results"))
    write_demo(Path("demo"))
    for line in commands(page):
        assert run(shlex.split(line, comments=True)[1:]) == 0, line


def test_the_python_example_runs():
    (example,) = fenced(ROOT / "docs" / "commands.md", "python")
    exec(example, names := {})
    assert names["filled"].shape == names["cube"].shape


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for file in (ROOT / "fctn_cli").rglob("*.py"):
        own = file.relative_to(ROOT / "fctn_cli").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        for other in {module.split(".")[1] for module in modules if module.startswith("fctn_cli.")} & set(depth):
            assert own in (other, "__main__", "__init__") or depth[other] > depth.get(own, len(LAYERS)), (file, other)
