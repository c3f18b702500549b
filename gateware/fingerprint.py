"""A hash of what describes a piece of hardware, which comments, layout and the host's code do not change."""

import ast
import hashlib
from functools import cache
from pathlib import Path

from .register_map import LAYOUT


@cache
def fingerprint(top: Path, package: Path = Path(__file__).parent) -> str:
    """Of the module `top`, of all that it imports from `package`, and of `LAYOUT`, which covers the rest."""
    code, waiting = {}, [top]
    while waiting:
        path = waiting.pop()
        if path not in code and path.is_file() and path.is_relative_to(package):
            tree = ast.parse(path.read_bytes())
            for node in ast.walk(tree):
                if isinstance(node, ast.ImportFrom) and node.level:
                    base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                    waiting += [base.with_suffix(".py"), *(base / f"{alias.name}.py" for alias in node.names)]
                elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
                    del node.body[0]
            code[path] = ast.unparse(tree)
    return hashlib.sha256(repr((LAYOUT, sorted(code.values()))).encode()).hexdigest()
