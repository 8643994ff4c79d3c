"""The reference has every public name, and describes every argument."""

import importlib
import inspect
import json
import pkgutil
import re

import public_api
import pytest
from paths import RELEASED, ROOT

import pscd_jax as pscd

DIRECTIVE = r"^\.\. (currentmodule|automodule|auto\w+):: (\S+)(?:\n +:members: (.*))?"
# Users never call these classes, and their constructors take what is private.
NOT_CALLED = ("Objective", "Page", "Status")
# Users meet these only as the types of fields.
FIELD_TYPES = {"pscd_jax.result.Feasibility"}
PRIVATE_FIELDS = {
    "Fit": {"root", "rise", "problem", "flat", "is_jump", "limit_distances", "absolute_sigma", "rescaled_fun"}
    | {"free_count", "points", "errordef", "local_because"},
    "Auto": {"tuning"},
}


def entries():
    """For each name in the reference: the object, and the members that are shown with it."""
    found = {}
    for page in sorted((ROOT / "docs" / "reference").glob("*.md")):
        for kind, name, members in re.findall(DIRECTIVE, page.read_text("utf-8"), re.M):
            if kind.endswith("module"):
                module = importlib.import_module(name)
            else:
                full = name if "." in name else f"{module.__name__}.{name}"
                found[full] = pkgutil.resolve_name(full), re.findall(r"\w+", members)
    return found


ENTRIES = entries()


def listed(*documented):
    """The names that the `Args:` and `Attributes:` sections describe."""
    text = "\n\n".join(inspect.getdoc(each) or "" for each in documented)
    sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", text, re.M)
    labels = re.findall(r"^ {4}(\w[\w, ]*): \S", "\n".join(sections), re.M)
    return {name for label in labels for name in label.split(", ")}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def test_every_public_name_has_an_entry():
    modules = [importlib.import_module(f"pscd_jax{suffix}") for suffix in public_api.MODULES]
    public = {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert public | FIELD_TYPES == set(ENTRIES)


@pytest.mark.parametrize("name", [name for name in ENTRIES if not name.endswith(NOT_CALLED)])
def test_the_docstring_lists_exactly_the_arguments(name):
    value, _ = ENTRIES[name]
    taken = arguments(value) - PRIVATE_FIELDS.get(value.__name__, set())
    assert taken - listed(*getattr(value, "__mro__", [value])) == set()
    assert {each for each in listed(value) - taken if not hasattr(value, each)} == set()


@pytest.mark.parametrize("name", [name for name, (_, members) in ENTRIES.items() if members])
def test_members_are_described_with_their_arguments(name):
    """A method may describe an argument in a sentence, or leave it to its class."""
    cls, members = ENTRIES[name]
    for member in (getattr(cls, each) for each in members):
        assert inspect.getdoc(member), member
        quoted = " ".join(re.findall(r"`(.*?)`", f"{inspect.getdoc(member)} {cls.__doc__}"))
        if callable(member):
            assert arguments(member) - listed(member) - set(re.findall(r"\w+", quoted)) == set(), member


def test_every_status_is_described():
    assert listed(pscd.Status) == set(pscd.Status.__members__)


@pytest.mark.parametrize("commit", RELEASED)
def test_released_members_stay_in_the_reference(commit):
    missing = []
    for path in json.loads((RELEASED[commit] / "api.json").read_text("utf-8"))["names"]:
        owner, _, member = path.rpartition(".")
        if owner in ENTRIES:
            bases = [each for each in ENTRIES.values() if each[0] in ENTRIES[owner][0].__mro__]
            if not any(member in members or member in listed(cls) for cls, members in bases):
                missing.append(path)
    assert missing == []


def test_every_option_of_the_command_is_described():
    page = (ROOT / "docs" / "reference" / "command-line.md").read_text("utf-8")
    options = {flag.split()[-1] for flag in public_api.flags() if " --" in flag}
    assert options - set(re.findall(r"--[\w-]+", page)) == set()
