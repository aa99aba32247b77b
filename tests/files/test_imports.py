import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "fctn_cli" / "files").rglob("*.py")
}


def imported_by(file):
    """Yield the modules that a file imports, within its functions too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_no_modules_of_files_import_each_other_in_a_circle():
    graph = {name: set(imported_by(file)) & set(MODULES) for name, file in MODULES.items()}
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError, which names the circle
    table, stacks, registry = (f"fctn_cli.files.{name}" for name in ("formats.table", "stacks.folder", "registry"))
    assert order.index(table) < order.index(stacks) < order.index(registry)
