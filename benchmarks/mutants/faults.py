"""The faults that mutmut makes in a file, and putting one into the running package."""

import __future__

import ast
import re
from contextlib import chdir
from dataclasses import dataclass
from types import FunctionType

from .cache import remembered
from .scope import PACKAGE

_DECORATOR_SIGN = re.compile(r"^( *)@(?=[\w.]+(\(.*\))?$)", re.MULTILINE)
_PROSE = re.compile(r"[a-z][,.:;]? [a-z]", re.IGNORECASE)

Place = tuple[int, int]  # a line, from 1, and a column, from 0


@dataclass(frozen=True)
class Fault:
    file: str
    function: str  # its qualified name
    start: Place
    end: Place
    before: str
    after: str
    lines: range  # a test that runs none of these cannot notice the fault
    is_wording: bool  # it changes what a message says, and not whether it is given

    def __str__(self) -> str:
        change = " ".join(f"{self.before}  →  {self.after}".split())
        return f"{self.file}:{self.start[0]}:{self.start[1]} {self.function}: {change}"


def _split(source: str, start: Place, end: Place) -> tuple[str, str, str]:
    """The text before, between and after two places."""
    lines = source.splitlines(keepends=True)
    first, last = (sum(map(len, lines[: line - 1])) + column for line, column in (start, end))
    return source[:first], source[first:last], source[last:]


def _enclosing(node: ast.AST, start: Place, end: Place) -> list[ast.AST]:
    """The nodes below this one that hold the text between two places, outermost first."""
    for child in ast.iter_child_nodes(node):
        if not hasattr(child, "lineno"):
            if nodes := _enclosing(child, start, end):
                return nodes
            continue
        starts_before = (child.lineno, child.col_offset) <= start
        if starts_before and end <= (child.end_lineno, child.end_col_offset):
            return [child, *_enclosing(child, start, end)]
    return []


def _definitions(nodes: list[ast.AST]) -> list[ast.AST]:
    """The outermost function among enclosing nodes, after its class if it has one."""
    definitions = [node for node in nodes if isinstance(node, ast.ClassDef | ast.FunctionDef)]
    if isinstance(definitions[0], ast.ClassDef):
        return definitions[:2]
    return definitions[:1]


def _lines_that_run(nodes: list[ast.AST]) -> range:
    """Those of the innermost statement: an `if` without its body, but a function with it."""
    statement = [node for node in nodes if isinstance(node, ast.stmt)][-1]
    if isinstance(statement, ast.If | ast.For | ast.While | ast.With):
        return range(statement.lineno, statement.body[0].lineno)
    return range(statement.lineno, statement.end_lineno + 1)


def _is_message(node: ast.AST) -> bool:
    if isinstance(node, ast.JoinedStr):
        return any(_is_message(part) for part in node.values)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str) and bool(_PROSE.search(node.value))
    return isinstance(node, ast.Raise)


def _make_faults(file: str, source: str) -> list[Fault]:
    from mutmut.mutation.file_mutation import create_mutations

    # mutmut passes over decorated functions, such as properties. It is shown them bare.
    bare_source = _DECORATOR_SIGN.sub(r"\1#", source)
    with chdir(PACKAGE.parent):  # where mutmut looks for its settings
        module, mutations, *_ = create_mutations(file, bare_source)
    tree = ast.parse(source)
    faults = []
    for mutation in mutations:
        if mutation.contained_by_top_level_function is None:
            continue
        span = mutation.source_span
        start = (span.start_line, span.start_column)
        end = (span.end_line, span.end_column)
        nodes = _enclosing(tree, start, end)
        definitions = _definitions(nodes)
        if not isinstance(definitions[-1], ast.FunctionDef):
            continue  # a class's constant
        fault = Fault(
            file,
            ".".join(definition.name for definition in definitions),
            start,
            end,
            before=_split(source, start, end)[1],
            after=module.code_for_node(mutation.mutated_node),
            lines=_lines_that_run(nodes),
            is_wording=any(_is_message(node) for node in nodes),
        )
        faults.append(fault)
    return faults


def faults_of(file: str) -> list[Fault]:
    source = (PACKAGE / file).read_text()
    return remembered("faults", file + source, lambda: _make_faults(file, source))


def faulty_source(fault: Fault) -> str:
    head, _, tail = _split((PACKAGE / fault.file).read_text(), fault.start, fault.end)
    indented = fault.after.rstrip("\n").replace("\n", "\n" + " " * fault.start[1])
    return head + indented + tail


def put_in(fault: Fault, function: FunctionType) -> None:
    """Change the function itself, so that every module that imported it has the fault."""
    tree = ast.parse(faulty_source(fault))
    holder = tree
    for name in fault.function.split("."):
        definition = [node for node in holder.body if getattr(node, "name", None) == name][-1]
        definition.decorator_list = []
        definition.bases = []
        holder.body = [definition]
        holder = definition
    code = compile(
        tree, function.__code__.co_filename, "exec", __future__.annotations.compiler_flag
    )
    namespace = {}
    exec(code, function.__globals__, namespace)
    for name in fault.function.split("."):
        faulty = namespace[name]
        namespace = vars(faulty)
    function.__code__ = faulty.__code__
    function.__defaults__ = faulty.__defaults__
    function.__kwdefaults__ = faulty.__kwdefaults__
