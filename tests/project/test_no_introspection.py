"""No decision rests on a function's name, a closure or the call stack, all of which a refactoring changes silently."""

import ast

import pytest

from manual import ROOT

FORBIDDEN = {
    *("__qualname__", "__module__", "__code__", "co_name", "co_qualname", "getsource"),
    *("__closure__", "__globals__", "cell_contents", "getclosurevars"),
    *("currentframe", "_getframe", "_getframemodulename", "_current_frames", "f_back", "f_code", "f_globals"),
    *("f_locals", "tb_frame", "walk_stack", "extract_stack", "format_stack", "getouterframes"),
    *("inspect", "traceback"),
}
ALLOWED = {
    "fbhf_model/expressions/cvxpy_internals/__init__.py": "offers CVXPY's classes under their own names",
    "fbhf_model/expressions/cvxpy_internals/cone_solver.py": "CVXPY's bisection gives no other sign",
    "fbhf_model/expressions/packages.py": "only a class's module tells a library's from a user's",
    "fbhf_model/expressions/printing.py": "looks up how to spell an atom",
    "fbhf_model/solving/messages.py": "points a warning at the user's line; Python 3.11 has no other way",
    "fbhf_model/tools/old_pickles.py": "a pickle names each class by its module",
    "solvers/fbhf_solvers/runtime/kernel_cache.py": "fingerprints the code that it caches",
}


def word_of(node: ast.AST) -> object:
    """The attribute, imported name or string that the node spells."""
    fields = {ast.Attribute: "attr", ast.alias: "name", ast.ImportFrom: "module", ast.Constant: "value"}
    return getattr(node, fields[type(node)]) if type(node) in fields else None


def deciding_parts(node: ast.AST) -> list[ast.AST]:
    """What the node compares, uses as a key, or calls a method of."""
    match node:
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.Subscript(slice=key) | ast.DictComp(key=key) | ast.Match(subject=key):
            return [key]
        case ast.Call(func=ast.Attribute(attr="get" | "setdefault" | "pop"), args=[key, *_]):
            return [key]
        case ast.Call(func=ast.Attribute(value=ast.Attribute() | ast.Call() as owner)):
            return [owner]
    return []


def offending_lines(source: str) -> list[int]:
    """`__name__` may be printed, but not decided on."""
    nodes = list(ast.walk(ast.parse(source)))
    deciding = [inner for node in nodes for part in deciding_parts(node) for inner in ast.walk(part)]
    found = [node for node in nodes if word_of(node) in FORBIDDEN]
    return sorted({node.lineno for node in found + [n for n in deciding if word_of(n) == "__name__"]})


def test_only_the_listed_modules_look_at_names_closures_or_frames():
    files = [*(ROOT / "fbhf_model").rglob("*.py"), *(ROOT / "solvers" / "fbhf_solvers").rglob("*.py")]
    found = {f.relative_to(ROOT).as_posix(): offending_lines(f.read_text(encoding="utf-8")) for f in files}
    assert {name: lines for name, lines in found.items() if lines and name not in ALLOWED} == {}
    assert [name for name in ALLOWED if not found.get(name)] == []


@pytest.mark.parametrize(
    "source",
    [
        "RULES[f.__qualname__]",
        "getattr(f, '__qualname__', '')",
        "f.__closure__[0]",
        "from inspect import stack",
        "import traceback",
        "sys._getframe(1)",
        "parts.get(build.__name__)",
        "type(item).__name__ in ('Series', 'DataFrame')",
        "f.__name__.startswith('_')",
    ],
)
def test_each_kind_of_use_is_noticed(source):
    assert offending_lines(source) == [1]


def test_a_name_may_be_printed():
    assert offending_lines("raise TypeError(f'not a {type(item).__name__}')") == []
