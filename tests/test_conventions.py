"""The rules of CONTRIBUTING.md that ruff, mypy and import-linter do not check."""

import ast
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = ("tieline", "sims", "coordinator", "agents", "protocol", "core")
SOURCES = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
LONGEST_FUNCTION = 60


def style_faults(path):
    text = path.read_text()
    for number, line in enumerate(text.splitlines(), 1):
        if "# fmt:" in line:
            yield f"{path}:{number}: the formatter is switched off"
    for node in ast.walk(ast.parse(text)):
        assigns_two = isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
        if assigns_two and isinstance(node.value, ast.Tuple):
            yield f"{path}:{node.lineno}: several assignments in one statement"
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            body = node.body[1:] if ast.get_docstring(node) else node.body
            if body and node.end_lineno - body[0].lineno >= LONGEST_FUNCTION:
                yield f"{path}:{node.lineno}: {node.name} is longer than {LONGEST_FUNCTION} lines"


def test_the_source_is_written_plainly():
    assert [fault for path in SOURCES for fault in style_faults(path)] == []


def test_no_method_is_known_by_name_outside_its_package():
    from tieline_core.methods.table import METHODS

    faults = []
    for path in SOURCES:
        if path.is_relative_to(ROOT / "core" / "tieline_core" / "methods"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare):
                constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                if constants & METHODS.keys():
                    faults.append(f"{path}:{node.lineno}")
    assert faults == []


if __name__ == "__main__":
    for name in sys.argv[1:]:
        for source in sorted(Path(name).rglob("*.py")) if Path(name).is_dir() else [Path(name)]:
            for fault in style_faults(source):
                print(fault)
