"""What is public: the manual's modules, their ``__all__``, and the signatures that were promised.

After adding to the interface, add to the list with ``python -m tests.test_public_names``.
"""

import inspect
import pkgutil
import re
from collections import defaultdict
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from sklearn.base import BaseEstimator

import brainiak_matnormal
from brainiak_matnormal import cli
from tests.estimators import fitted, name_of

ROOT, PACKAGE = Path(__file__).parents[1], brainiak_matnormal.__name__
PROMISED = Path(__file__).with_name("public_names.txt")
PRIVATE_ARGUMENT = re.compile(r", _\w+(=[^,)]+)?")
MODULES = [PACKAGE] + [
    module.name
    for module in pkgutil.walk_packages(brainiak_matnormal.__path__, f"{PACKAGE}.")
    if "._" not in module.name
]


def signature(member):
    """Return the arguments and their defaults, without annotations or memory addresses."""
    if not callable(member):
        return ""
    given = inspect.signature(member).parameters.values()
    bare = inspect.Signature([argument.replace(annotation=argument.empty) for argument in given])
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(bare))


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(PACKAGE)]
    names = {name for base in ours for name in [*vars(base), *getattr(base, "__match_args__", ())]}
    # scikit-learn writes these methods into every estimator.
    return sorted(name for name in names if not re.match(r"_|set_\w+_request$", name))


def interface():
    """Yield a line for each function, class, member, documented attribute and flag."""
    seen = set()
    for module in map(import_module, MODULES):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}".partition(".")[2]
            yield path + signature(member)
            if inspect.isclass(member) and member not in seen:
                seen.add(member)
                for own in own_members(member):
                    yield f"    .{own}{signature(getattr(member, own, None))}"
                for attribute in NumpyDocString(inspect.getdoc(member))["Attributes"]:
                    yield f"    has {attribute.name}"
    commands = cli._parser()._subparsers._group_actions[0].choices
    for name, command in commands.items():
        yield from (f"brainiak-matnormal {name} {flag}" for flag in command._option_string_actions)


def owned(lines):
    """Pair each line with its class, and give each attribute a line of its own."""
    pairs, owner = set(), ""
    for line in lines:
        owner = owner if line.startswith(" ") else line.partition("(")[0]
        names = re.findall(r"\w+", line)[1:] if line.startswith("    has ") else []
        pairs |= {(owner, f"has {name}") for name in names} or {(owner, line.strip())}
    return pairs


def is_kept(promise, line):
    """Whether `line` is the `promise`, perhaps with further arguments that have defaults."""
    promise, line = (PRIVATE_ARGUMENT.sub("", one) for one in (promise, line))
    if promise.endswith(rest := ", **options)") and line.endswith(rest):
        promise, line = (one.replace(rest, ")") for one in (promise, line))
    added = line.removeprefix(promise.removesuffix(")"))
    return line == promise or re.fullmatch(r"(, (\*|\w+=[^,]+))+\)", added) is not None


def test_every_promise_is_kept():
    current = owned(interface())
    for owner, promise in owned(PROMISED.read_text().splitlines()):
        assert any(is_kept(promise, line) for own, line in current if own == owner), promise


@cache
def promised_attributes():
    """Return the attributes that were promised of each estimator, by its class."""
    promised = defaultdict(set)
    for owner, line in owned(PROMISED.read_text().splitlines()):
        if line.startswith("has "):
            promised[pkgutil.resolve_name(f"{PACKAGE}.{owner}")].add(line.removeprefix("has "))
    return {cls: names for cls, names in promised.items() if issubclass(cls, BaseEstimator)}


@pytest.mark.parametrize("cls", sorted(promised_attributes(), key=name_of), ids=name_of)
def test_a_fitted_estimator_has_the_promised_attributes(cls):
    model = fitted(cls)
    assert not {name for name in promised_attributes()[cls] if not hasattr(model, name)}


def test_all_that_is_public_is_promised():
    assert not owned(interface()) - owned(PROMISED.read_text().splitlines())


@pytest.mark.parametrize("module", list(map(import_module, MODULES)), ids=MODULES)
def test_a_public_module_lists_all_that_it_defines(module):
    defined = {
        name
        for name, member in vars(module).items()
        if getattr(member, "__module__", None) == module.__name__ and not name.startswith("_")
    }
    assert defined <= set(module.__all__)


def test_the_manual_covers_every_public_name():
    def members(names):
        return {getattr(m, name) for m in map(import_module, names) for name in m.__all__}

    documented = re.findall(r"automodule:: (\S+)", (ROOT / "docs/reference/api.rst").read_text())
    assert members(documented) == members(MODULES)


if __name__ == "__main__":
    # Each new line is appended, under its class's line if it is a member.
    lines, owner = PROMISED.read_text().splitlines(), ""
    promised, added = owned(lines), []
    for line in interface():
        owner = owner if line.startswith(" ") else line
        if not owned([owner, line]) - owned([owner] * (line != owner)) <= promised:
            added += [owner] * (line != owner and owner not in added) + [line]
    PROMISED.write_text("".join(f"{line}\n" for line in lines + added))
