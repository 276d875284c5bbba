"""What ruff cannot check of the package's style."""

import ast

from .helpers import ROOT

VAGUE = {"each", "own", "found"}


def nodes_of_the_package():
    for path in sorted(ROOT.glob("nipype_dmopt/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path, node


def test_names_say_what_they_hold_and_a_line_assigns_one_value():
    faults = []
    for path, node in nodes_of_the_package():
        name = getattr(node, "id", None) or getattr(node, "arg", None)
        is_stored_key = name == "found" and "responses" in str(path)  # of a test's summary.json
        if name in VAGUE and not is_stored_key:
            faults.append(f"{path}:{node.lineno}: {name}")
        if isinstance(node, ast.Assign):
            sides = [node.targets[0], node.value]
            if all(isinstance(side, ast.Tuple) for side in sides):
                faults.append(f"{path}:{node.lineno}: a, b = x, y")
    assert faults == []
