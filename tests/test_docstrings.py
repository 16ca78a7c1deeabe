"""Every name in the Python API reference says what it takes, returns and raises."""

import dataclasses
import enum
import inspect
import pkgutil
import re

import pytest

import llrf_clients
import llrf_emulator
from support import ROOT

PAGE = (ROOT / "docs/reference/python-api.md").read_text()
ENTRIES = re.findall(r"^::: (\S+)\n((?: +.*\n)*)", PAGE, re.MULTILINE)


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?: +.*\n?)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def gaps(thing, is_constructed=True):
    """What the docstring of a function, property or class leaves out."""
    docstring = inspect.cleandoc(thing.__doc__ or "")
    if not docstring:
        return ["a docstring"]
    if isinstance(thing, property | enum.EnumType):
        return []
    if dataclasses.is_dataclass(thing):
        names = [f.name for f in dataclasses.fields(thing) if f.repr and f.name[0] != "_"]
        return [name for name in names if f"    {name}:" not in section(docstring, "Attributes")]
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not (is_constructed and inspect.isfunction(function)):
        return []
    signature = inspect.signature(function)
    names = [name for name in signature.parameters if name not in ("self", "cls")]
    described = re.findall(r"^    \**(\w+):", section(docstring, "Args"), re.MULTILINE)
    missing = sorted(set(names) ^ set(described))
    returns = signature.return_annotation not in (None, "None", signature.empty)
    if returns and not (section(docstring, "Returns") or section(docstring, "Yields")):
        missing.append("Returns")
    raised = set(re.findall(r"raise (\w+Error)", inspect.getsource(function)))
    return missing + sorted(name for name in raised if name not in section(docstring, "Raises"))


def public_names(path, options):
    """Each name that an entry of the page shows, with its gaps."""
    thing = pkgutil.resolve_name(path)
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from public_names(f"{path}.{name}", options)
        return
    yield path, gaps(thing, "merge_init_into_class: false" not in options)
    for name in dir(thing) if inspect.isclass(thing) else ():
        member = inspect.getattr_static(thing, name)
        member = getattr(member, "__func__", getattr(member, "func", member))
        is_shown = name[0] != "_" and f"!^{name}$" not in options
        if is_shown and (inspect.isfunction(member) or isinstance(member, property)):
            yield f"{path}.{name}", gaps(member)


@pytest.mark.parametrize(("path", "options"), ENTRIES, ids=[path for path, _ in ENTRIES])
def test_docstrings_are_complete(path, options):
    assert not {name: missing for name, missing in public_names(path, options) if missing}


@pytest.mark.parametrize("package", [llrf_emulator, llrf_clients])
def test_every_exported_name_is_on_the_page(package):
    assert {f"{package.__name__}.{name}" for name in package.__all__} <= dict(ENTRIES).keys()


def test_gaps_are_found():
    def scale(field, gain) -> float:
        """Scale a field.

        Args:
            field: In √J.
            phase: No such parameter.
        """
        raise ValueError

    assert gaps(scale) == ["gain", "phase", "Returns", "ValueError"]
    assert gaps(lambda: None) == ["a docstring"]
