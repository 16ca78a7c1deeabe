"""How kernel functions are compiled, and where the machine code is cached."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES_OF_CONSTANTS = (
    "block.py",
    "frames.py",
    "config/derived.py",
    "config/declaration/controller.py",
    "config/declaration/protection.py",
)
# Without numba's runtime an allocation is a compile error. There is no fastmath: it would let
# rounding depend on how a loop was unrolled.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


class _LinkedOnly(JITCodeLibrary):
    """numba would optimise a stage and make machine code for it at every level of the calls.

    Doing so once, for the entry that they all end up in, takes a third off the first start.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        # With no machine code there is nowhere to put an environment, and no stage needs one.
        return SimpleNamespace(set_env=lambda *_: None)


class _StageCompiler(Compiler):
    def define_pipelines(self) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkedOnly(codegen, self.state.func_id.func_qualname)
        return super().define_pipelines()


_INTERNAL = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _StageCompiler,
    **_OPTIONS,
}


def stage(function: Function) -> Function:
    """A function that only other kernel functions call."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inline(function: Function) -> Function:
    """A stage that is small or hot enough to be compiled into each of its callers."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def entry(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that Python calls, for that one signature, or load it from the cache."""
    with _cache() as is_cached:
        options = {"cache": is_cached, "nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
        return numba.njit(signature, **options)(function)


def c_entry(function: Callable[..., Any], signature: Any) -> Any:
    """As `entry`, for a function that other entries call by address without compiling it again."""
    with _cache() as is_cached:
        return numba.cfunc(signature, cache=is_cached, **_OPTIONS)(function)


@functools.cache
def source_hash() -> str:
    """numba notices a change to a function's own file alone, so the folder is named for all."""
    kernel = Path(__file__).parent
    digest = hashlib.sha256(numba.__version__.encode())
    # The kernel compiles in constants from these too.
    shared = [kernel.parent / name for name in _SOURCES_OF_CONSTANTS]
    for path in [*sorted(kernel.glob("*.py")), *shared]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def _cache() -> Iterator[bool]:
    folder = _cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or users_folder)
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def _cache_folder() -> Path | None:
    try:
        if chosen := os.environ.get("LLRF_CACHE_DIR"):
            root = Path(chosen)
        else:
            root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "llrf-emulator")
        folder = root / source_hash()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
