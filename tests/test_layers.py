"""Imports run one way, so a reader can too."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imports():
    """Each module's imports from the package, wherever in it they stand."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "cosim").rglob("*.py")
    }
    return {
        name: [
            (full if (full := f"{node.module}.{each.name}") in modules else node.module, each.name)
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cosim")
            for each in node.names
        ]
        for name, path in modules.items()
    }


def test_there_is_no_cycle_and_no_private_name_is_shared():
    found = imports()
    order = TopologicalSorter({name: {m for m, _ in uses} for name, uses in found.items()})
    assert len(list(order.static_order())) == len(found)
    assert not [name for uses in found.values() for _, name in uses if name.startswith("_")]


def test_imports_run_down_the_table_of_the_architecture():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)
    assert set(table) == {path.parent.name for path in (ROOT / "cosim").glob("*/__init__.py")}
    rank = {f"cosim.{name}": place for place, name in enumerate(table)}

    def rank_of(module):
        return rank.get(".".join(module.split(".")[:2]), len(table))

    for name, uses in imports().items():
        if name not in ("cosim", "cosim.__main__"):
            assert all(rank_of(used) >= rank_of(name) for used, _ in uses), name
