"""Describe the package's public names, arguments and flags as plain data."""

import argparse
import dataclasses
import enum
import importlib
import inspect

from pscd_jax.cli._main import _parser

MODULES = ["", ".steps", ".models", ".transforms", ".scipy", ".problems", ".study", ".viewer"]
# Users receive these ready made, and never call the class.
NOT_CALLED = ("Objective", "Status")


def describe_default(value):
    """A plain value in full, and an object by its class, which may gain fields."""
    if value is inspect.Parameter.empty:
        return "required"
    if isinstance(value, enum.Enum):
        return value.name
    return repr(value) if isinstance(value, int | float | str | tuple | None) else type(value).__name__


def parameters(function):
    """For each parameter in order: its name, its kind and its default."""
    found = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name} {describe_default(each.default)}" for each in found]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pscd_jax")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def names(keep=lambda cls, member: True):
    """Each public name and member, with its parameters, or None. `keep` chooses the members."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pscd_jax{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_called = callable(value) and name not in NOT_CALLED
            found[path] = parameters(value) if is_called else None
            if inspect.isclass(value) and name != "Status":
                for member in (each for each in members(value) if keep(value, each)):
                    attribute = getattr(value, member, None)
                    is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
                    found[f"{path}.{member}"] = parameters(attribute) if is_method else None
    return found


def flags(parser=None, command="pscd"):
    """Each command's flags and positional arguments."""
    found = {}
    for action in (parser or _parser())._actions:  # noqa: SLF001 (argparse has no public list)
        if action.nargs == argparse.PARSER:
            for name, subparser in action.choices.items():
                found |= flags(subparser, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            found[f"{command} {flag}"] = {
                "nargs": action.nargs,
                "required": action.required,
                "default": describe_default(action.default),
            }
    return found
