"""Imports point down the table in docs/architecture.md."""

import ast
import importlib.util
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_imports_point_down():
    section = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[1]
    rows = [re.findall(r"`(\w+)", cell) for cell in re.findall(r"^\| (`.*?) \|", section, re.M)]
    depth = {part: index for index, parts in enumerate(rows) for part in parts}
    n_checked = 0
    for path in (ROOT / "sklearn_blade").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1].startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                target = importlib.util.resolve_name(name, ".".join(parts[:-1])).split(".")
                if target[0] == "sklearn_blade":
                    for part in target[1:2] or [a.name for a in node.names if a.name in depth]:
                        assert depth[part] >= depth[parts[1]], f"{path}:{node.lineno}"
                        n_checked += 1
    assert n_checked > 100
