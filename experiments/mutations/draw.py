"""Draw small changes to the numerical code, uniformly from all that the rules below allow."""

import ast
import copy
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

NUMERICAL = "arms", "bandits", "design", "estimators", "fitting", "linalg", "parts", "policies", "tables"
NUMERICAL_FILES = "families.py", "theory.py"

ARITHMETIC = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
ORDER = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt}
OPPOSITES = {"maximum": "minimum", "max": "min", "argmax": "argmin", "any": "all", "sum": "mean"}
OPPOSITES |= {second: first for first, second in OPPOSITES.items()}
REMOVABLE = "sqrt", "abs", "log", "exp", "square"


class Mutation(NamedTuple):
    path: str
    line: int  # The first line of the statement.
    span: tuple[int, int, int, int]  # The line and column where the expression starts, and where it ends.
    before: str
    after: str

    def __str__(self) -> str:
        return f"{self.path}:{self.span[0]}: {self.before}  ->  {self.after}"


def draw(root: Path, count: int, seed: int) -> list[Mutation]:
    package = root / "lpa_jax"
    files = [path for folder in NUMERICAL for path in sorted((package / folder).rglob("*.py"))]
    files += [package / name for name in NUMERICAL_FILES]
    candidates = [mutation for path in files for mutation in _mutations(path, root)]
    print(f"Drawing {count} of {len(candidates)} possible changes, with seed {seed}.", flush=True)
    # All changes are made at once, so a statement may get only one of them.
    drawn: dict[tuple[str, int], Mutation] = {}
    for mutation in random.Random(seed).sample(candidates, 2 * count):
        drawn.setdefault((mutation.path, mutation.line), mutation)
    return list(drawn.values())[:count]


def apply(root: Path, mutations: list[Mutation]) -> None:
    """Edit the files. Later places go first, so that the positions of earlier ones stay valid."""
    for mutation in sorted(mutations, key=lambda each: each.span, reverse=True):
        first, start, last, end = mutation.span
        lines = (root / mutation.path).read_bytes().splitlines(keepends=True)
        lines[first - 1 : last] = [
            lines[first - 1][:start],
            f"({mutation.after})".encode(),
            lines[last - 1][end:],
        ]
        (root / mutation.path).write_bytes(b"".join(lines))


def _mutations(path: Path, root: Path) -> Iterator[Mutation]:
    for statement, node in _expressions(ast.parse(path.read_bytes())):
        if changed := _changed(node):
            span = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
            before, after = ast.unparse(node), ast.unparse(changed)
            yield Mutation(path.relative_to(root).as_posix(), statement.lineno, span, before, after)


def _expressions(node, statement=None, in_function=False) -> Iterator[tuple[ast.stmt, ast.expr]]:
    """The expressions in the bodies of functions, apart from those that only word a message."""
    if isinstance(node, ast.Raise | ast.JoinedStr):
        return
    if in_function and isinstance(node, ast.expr):
        yield statement, node
    is_function = isinstance(node, ast.FunctionDef)
    for child in node.body if is_function else ast.iter_child_nodes(node):
        yield from _expressions(
            child, child if isinstance(child, ast.stmt) else statement, in_function or is_function
        )


def _changed(original: ast.expr) -> ast.expr | None:
    """Swap an operator or a function for its opposite, raise a power, or drop a call or a minus sign."""
    node = copy.copy(original)
    match node:
        case ast.BinOp(op=op) if type(op) in ARITHMETIC:
            node.op = ARITHMETIC[type(op)]()
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=power)):
            node.right = ast.Constant(power + 1)
        case ast.Compare(ops=[op]) if type(op) in ORDER:
            node.ops = [ORDER[type(op)]()]
        case ast.UnaryOp(op=ast.USub(), operand=operand) if not isinstance(operand, ast.Constant):
            return operand
        case ast.Call(func=ast.Attribute(attr=name), args=[argument]) if name in REMOVABLE:
            return argument
        case ast.Call(func=ast.Attribute(value=owner, attr=name)) if name in OPPOSITES:
            node.func = ast.Attribute(owner, OPPOSITES[name])
        case _:
            return None
    return node
