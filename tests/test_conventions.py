"""The habits that CONTRIBUTING.md asks for, as far as a program can check them."""

import ast
import re
from pathlib import Path

import foliations as fl

ROOT = Path(__file__).parents[1]
SOURCES = {path.relative_to(ROOT): path.read_text("utf-8") for path in sorted((ROOT / "src").rglob("*.py"))}
TREES = {path: ast.parse(text) for path, text in SOURCES.items()}


def names_in(node):
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def test_assignments_share_a_statement_only_if_they_must_be_simultaneous():
    packed = [
        f"{path}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
        and not any(isinstance(part, ast.Starred) for part in node.value.elts)
        and not names_in(node.targets[0]) & names_in(node.value)
    ]
    assert packed == []


def test_every_numeric_constant_has_a_comment():
    bare = []
    for path, tree in TREES.items():
        lines = SOURCES[path].splitlines()
        for node in tree.body:
            numeric = isinstance(node, ast.Assign) and re.fullmatch(r"[-+*/\d.e ]+", ast.unparse(node.value))
            if numeric and "#" not in lines[node.lineno - 1] and not lines[node.lineno - 2].startswith("#"):
                bare.append(f"{path}:{node.lineno}")
    assert bare == []


def test_the_version_is_the_same_everywhere():
    assert re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[1] == fl.__version__
    assert re.search(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"))[1] == fl.__version__
