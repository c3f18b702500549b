"""Everything that users' programs can reach, a line each."""

import dataclasses
import enum
import importlib
import inspect
import typing

import typer

from levitangle.cli.app import app
from levitangle.controller.lab.schema import SECTIONS, known_keys

PACKAGES = [f"levitangle.{name}" for name in ("controller", "analysis", "hardware", "sim")]


def leaves(group, prefix=""):
    """The commands, by their full names."""
    found = {}
    for name, command in group.commands.items():
        found |= leaves(command, f"{prefix}{name} ") if hasattr(command, "commands") else {prefix + name: command}
    return found


def surface():
    return [*python_names(), *command_lines(), *lab_keys()]


def python_names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            yield from members(path, value) if inspect.isclass(value) else [path + signature(value)]


def members(path, kind):
    """Results are made by the product alone, so their constructors are left out."""
    result = dataclasses.is_dataclass(kind) or issubclass(kind, tuple | Exception) or inspect.isabstract(kind)
    yield path + ("" if result else signature(kind))
    ours = [base for base in kind.__mro__ if base.__module__.startswith("levitangle")]
    for name in sorted({name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}):
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            yield f"{path}.{name}" + (signature(member) if inspect.isroutine(member) else "")


def signature(function):
    """Names and order, and which arguments are optional."""
    parameters = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "")


def command_lines():
    for name, command in leaves(typer.main.get_command(app)).items():
        hints = inspect.signature(command.callback).parameters
        words = (
            "/".join(one.opts + one.secondary_opts) + choices(hints[one.name].annotation) for one in command.params
        )
        yield " ".join(["levitangle", name, *words])


def choices(hint):
    if isinstance(hint, enum.EnumType):
        return "=" + "|".join(hint)
    return "".join(map(choices, typing.get_args(hint)))


def lab_keys():
    for name, section in SECTIONS.items():
        keys = known_keys(section).items()
        yield f"[{name}] " + " ".join(f"{key}({' '.join(inner.model_fields)})" if inner else key for key, inner in keys)
