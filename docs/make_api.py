"""Writes docs/api.md from the docstrings of the installed packages: python docs/make_api.py"""

import ast
import importlib
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
PACKAGES = "cobeam cobeam.edge cobeam.routing cobeam.swipt cobeam.underlay cobeam_hil"
INTRODUCTION = """# API reference

This page lists the public Python interface, which later releases keep working. Every other module
is internal. `python docs/make_api.py` writes the page from the docstrings, so change those instead.
"""
_WIDTH = 100


def prose(docstring: str | None) -> str:
    """As Markdown, with the entries under "Args:" as a list."""
    text = inspect.cleandoc(docstring or "").replace("``", "`")
    text = re.sub(r"^(Args|Returns|Raises):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+(?:, \w+)*):", r"- `\1`:", text, flags=re.MULTILINE)
    return re.sub(r"^ +", "  ", text, flags=re.MULTILINE)


def tree_of(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def signature(name: str, function: Any, *, is_constructor: bool = False) -> str:
    """As it stands in the source, with an argument on each line if one line is too short."""
    tree = tree_of(function)
    arguments = tree.args.posonlyargs or tree.args.args
    if arguments and arguments[0].arg in ("self", "cls"):
        del arguments[0]
    listed = ast.unparse(tree.args).replace("=", " = ")
    result = "" if is_constructor else f" -> {ast.unparse(tree.returns)}"
    if len(line := f"{name}({listed}){result}") > _WIDTH:
        parts = re.split(r", (?=\*|\w+: )", listed)
        line = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){result}"
    return f"```text\n{line}\n```"


def is_property(statement: ast.stmt) -> bool:
    decorators = getattr(statement, "decorator_list", ())
    return any("property" in ast.unparse(decorator) for decorator in decorators)


def attributes(body: list[Any]) -> Iterator[str]:
    """Fields, members of an enumeration and properties, as a list."""
    for statement, after in itertools.pairwise([*body, None]):
        is_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
        text = after.value.value if is_text else None
        if isinstance(statement, ast.AnnAssign):
            label = f"{statement.target.id}: {ast.unparse(statement.annotation)}"
        elif isinstance(statement, ast.Assign):
            label = ast.unparse(statement)
        elif is_property(statement):
            label = f"{statement.name}: {ast.unparse(statement.returns)}"
            text = ast.get_docstring(statement)
        else:
            continue
        if not label.startswith("_"):
            yield f"- `{label}`" + (f". {' '.join(prose(text).split())}" if text else "")


def about_class(name: str, kind: type) -> Iterator[str]:
    tree = tree_of(kind)
    methods = [s for s in tree.body if isinstance(s, ast.FunctionDef) and not is_property(s)]
    if "__init__" in (method.name for method in methods):
        yield signature(name, kind.__init__, is_constructor=True)
    yield prose(ast.get_docstring(tree))
    bases = [base.__name__ for base in kind.__bases__ if base.__module__.startswith("cobeam")]
    if listed := "\n".join(attributes(tree.body)):
        yield "Attributes" + "".join(f", beside those of `{base}`" for base in bases) + ":"
        yield listed
    for method in methods:
        if not method.name.startswith("_"):
            yield signature(f"{name}.{method.name}", getattr(kind, method.name))
            yield prose(ast.get_docstring(method))


def about_package(package: Any) -> Iterator[str]:
    yield f"## {package.__name__}"
    yield prose(package.__doc__).partition("\n\n")[0]
    for name in package.__all__:
        thing = getattr(package, name)
        if inspect.ismodule(thing):
            continue
        yield f"### {name}"
        if inspect.isclass(thing):
            yield from about_class(name, thing)
        elif callable(thing):
            yield signature(name, thing)
            yield prose(thing.__doc__)
        elif isinstance(thing, str):  # which depends on the host
            yield "The kernels that this processor runs: `avx512`, `avx2` or `portable`."
        else:
            yield "The names " + ", ".join(f"`{item}`" for item in thing) + "."


def page() -> str:
    packages = map(importlib.import_module, PACKAGES.split())
    parts = (part for package in packages for part in about_package(package) if part)
    return "\n".join([INTRODUCTION, "\n\n".join(parts), ""])


if __name__ == "__main__":
    PAGE.write_text(page())
