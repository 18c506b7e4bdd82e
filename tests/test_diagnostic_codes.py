"""The manual lists every diagnostic code that the source can give, and no other."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The calls whose first argument is a code.
MAKER = re.compile(r"(diagnostics\.)?(info|warning|error)")
NODES = [node for path in (ROOT / "jaxcic").rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]


def listed_codes():
    page = (ROOT / "docs" / "reference" / "diagnostics.md").read_text("utf-8")
    return {code for cell in re.findall(r"^\|(.*?)\|", page, re.M) for code in re.findall(r"`(\w+)`", cell)}


def test_every_code_has_an_entry():
    calls = (node for node in NODES if isinstance(node, ast.Call) and MAKER.fullmatch(ast.unparse(node.func)))
    codes = {call.args[0].value for call in calls if call.args and isinstance(call.args[0], ast.Constant)}
    assert len(codes) > 100 and sorted(codes - listed_codes()) == []


def test_every_entry_is_in_the_source():
    literals = {node.value for node in NODES if isinstance(node, ast.Constant)}
    assert sorted(listed_codes() - literals) == []
