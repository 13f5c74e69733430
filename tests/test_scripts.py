"""Benchmarks and other long scripts run only by hand, so a move can break them unnoticed."""

import ast
import importlib
from pathlib import Path

TESTS = Path(__file__).parent
PRODUCT = ("agent", "infra_gateway")


def imports_from_product(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] in PRODUCT:
            yield from ((node.module, alias.name) for alias in node.names)


def exists(module, name):
    try:
        return hasattr(importlib.__import__(module, fromlist=[name]), name)
    except ModuleNotFoundError:
        return False


def test_every_name_that_a_script_imports_from_the_product_exists():
    wanted = [
        (script.name, module, name)
        for folder in ("benchmarks", "system")
        for script in (TESTS / folder).glob("*.py")
        for module, name in imports_from_product(script)
    ]
    assert wanted
    assert [each for each in wanted if not exists(*each[1:])] == []
