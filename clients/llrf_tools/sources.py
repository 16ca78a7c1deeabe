"""Digests of everything that a result depends on, to tell whether it may be used again."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llrf_emulator

RELEASE = "the emulator's release"
_WORD = re.compile(r"[\w./+-]{1,255}")
_SEARCHED_BYTES = 1 << 20
# Besides a file's own name, a word may be a Python module's or a shared library's.
_SPELLINGS = ("{}", "{}.py", "lib{}.so")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def release_digest() -> str:
    """Of the source too, since an install from a checkout changes without its version."""
    roots = (Path(llrf_emulator.__file__).parent, Path(__file__).parent)
    files = sorted(path for root in roots for path in root.rglob("*.py"))
    return digest([version("llrf-emulator"), *map(_file_digest, files)])


def file_digests(texts: Iterable[str], program: str) -> dict[str, str]:
    """Of the files that some texts name, and in turn of the files that those name.

    That finds the script behind a wrapper, the modules that it imports and the data that it loads,
    if they lie beside it, in the working folder or on PYTHONPATH.

    Args:
        texts: A plugin, the words of a command, and the values of settings.
        program: The first word of the command, which may be found on PATH.
    """
    folders = [Path(), *map(Path, filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)))]
    words = {word for text in texts for word in (text, text.rpartition(":")[0], *_words(text))}
    words |= {"Makefile", "makefile"} if "make" in words else set()
    waiting, found, seen = list(_named(words, folders)), {}, set()
    if (installed := shutil.which(program)) and os.sep not in program:
        found[installed] = _file_digest(Path(installed))
        waiting += [Path(installed)] * _is_script(Path(installed))
    while waiting:
        path = waiting.pop()
        if (real := path.resolve()) in seen or real.is_relative_to("/proc"):
            continue
        seen.add(real)
        name = os.path.relpath(real) if real.is_relative_to(Path.cwd()) else str(real)
        found[name] = _file_digest(path)
        if _is_script(path):
            with path.open(errors="ignore") as file:
                waiting += _named(_words(file.read(_SEARCHED_BYTES)), [path.parent, *folders])
    return dict(sorted(found.items()))


def _words(text: str) -> set[str]:
    words = {word for word in _WORD.findall(text) if not word.lstrip("+-.")[:1].isdigit()}
    # `$HERE/name` and `package.module`
    others = {word.lstrip("/.") for word in words} | {word.partition("/")[2] for word in words}
    return words | others | {word.split(".")[0] for word in words}


def _named(words: Iterable[str], folders: list[Path]) -> Iterator[Path]:
    for word in filter(None, words):
        for folder in folders:
            for spelling in _SPELLINGS:
                path = folder / spelling.format(word)
                # Unlike Path's, these tests do not raise for a name that is too long.
                if os.path.isfile(path) and os.access(path, os.R_OK):  # noqa: PTH113
                    yield path
            if word.isidentifier() and os.path.isdir(folder / word):  # noqa: PTH112
                yield from (folder / word).glob("*.py")
                if (folder / word / "__init__.py").exists():
                    yield from (folder / word).rglob("*.py")


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" not in file.read(1024)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
