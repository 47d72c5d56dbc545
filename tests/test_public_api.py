import ast
import dataclasses
import importlib
import inspect
import typing
from pathlib import Path

import pytest

import goboc
from goboc.cli import program


def test_static_tools_and_the_interpreter_see_the_same_names():
    imports = ast.walk(ast.parse(Path(goboc.__file__).read_text()))
    static = {
        alias.name: node.module
        for node in imports
        if isinstance(node, ast.ImportFrom) and node.module.startswith("goboc")
        for alias in node.names
    }
    assert sorted(static) == sorted(goboc.__all__)
    assert goboc._LAZY_EXPORTS.items() <= static.items()


@pytest.mark.parametrize("name", goboc.__all__)
def test_every_public_name_loads_and_is_documented(name):
    value = getattr(goboc, name)
    assert typing.get_origin(value) or inspect.getdoc(value)


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="complie"):
        goboc.complie  # noqa: B018


@pytest.mark.parametrize("name", program._WORKFLOW)
def test_each_command_is_a_function_with_its_flags_and_defaults(name):
    flags = inspect.signature(importlib.import_module(f"goboc.cli.commands.{name}").command)
    arguments = inspect.signature(getattr(goboc, name)).parameters
    # These choose what is printed, or stand for bench's `Contender`.
    only_flags = {"as_json", "report", "disassemble", "more", "exact", "stock"}
    for flag in list(flags.parameters.values())[1:]:
        if flag.name not in only_flags and flag.default not in (None, flag.empty):
            assert str(arguments[flag.name].default) == str(flag.default)
        elif flag.name not in only_flags:
            assert flag.name in arguments
    assert dataclasses.is_dataclass(inspect.signature(getattr(goboc, name)).return_annotation)
