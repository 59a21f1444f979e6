"""The public names and signatures, as recorded in public_interface.txt.

Users' programs depend on every line of that file. Lines may be added, and a signature may gain a keyword with a
default; nothing else may change. To record an addition, run `python tests/test_public_interface.py`.
"""

import ast
import doctest
import functools
import importlib
import inspect
import textwrap
from pathlib import Path

import pytest

from website.reference import MADE_BY_US, MIRRORS, MODULES, RESULTS

RECORD = Path(__file__).with_name("public_interface.txt")


def assigned_attributes(owner):
    methods = [inspect.unwrap(method) for method in vars(owner).values() if inspect.isfunction(method)]
    # A dataclass makes methods that have no source.
    written = [method for method in methods if Path(method.__code__.co_filename).exists()]
    trees = [ast.parse(textwrap.dedent(inspect.getsource(method))) for method in written]
    stored = [node for tree in trees for node in ast.walk(tree) if isinstance(getattr(node, "ctx", None), ast.Store)]
    own = [node.attr for node in stored if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"]
    return {name for name in own if not name.startswith("_")}


@functools.cache
def public_objects():
    found = {name: getattr(importlib.import_module(home), name) for name, home in (RESULTS | MIRRORS).items()}
    for home in MODULES:
        module = importlib.import_module(home)
        found |= {f"{home}.{name}": getattr(module, name) for name in module.__all__}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            ours = [base for base in owner.__mro__ if base.__module__.startswith(("surveymiss", "rbridge"))]
            members = {member for base in ours for member in vars(base) if not member.startswith("_")}
            members |= {attribute for base in ours for attribute in assigned_attributes(base)}
            found |= {f"{name}.{member}": getattr(owner, member, None) for member in members}
    return dict(sorted(found.items()))


def described(name, value):
    is_built_by_users = inspect.isclass(value) and name not in MADE_BY_US and not issubclass(value, Exception)
    if not (inspect.isroutine(value) or is_built_by_users):
        return name
    # Annotations print differently from one version of Python and NumPy to the next.
    own = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(own)}"


def interface():
    return [described(*item) for item in public_objects().items()]


def test_the_interface_is_the_recorded_one():
    assert interface() == RECORD.read_text().splitlines()


@pytest.mark.parametrize(
    "name", [name for name, value in public_objects().items() if inspect.isroutine(value) and "Mirror" not in name]
)
def test_every_function_has_an_example(name):
    assert doctest.DocTestParser().get_examples(inspect.getdoc(public_objects()[name]) or "")


if __name__ == "__main__":
    RECORD.write_text("\n".join(interface()) + "\n")
