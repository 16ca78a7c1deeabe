"""How kernel functions are compiled, and where the machine code is cached."""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILED_FOLDERS = ("kernel", "loop_port")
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
        self.state.library.enable_object_caching()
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
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return _cached(function, lambda cache: numba.njit(signature, cache=cache, **options)(function))


def c_entry(function: Callable[..., Any], signature: Any) -> Any:
    """As `entry`, for a function that other entries call by address without compiling it again."""
    return _cached(
        function, lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS)(function)
    )


def _source_hash(function: Callable[..., Any]) -> str:
    """numba notices a change to a function's own file alone, so the folder is named for all."""
    package = Path(__file__).parents[2]
    digest = hashlib.sha256(numba.__version__.encode())
    for folder in _COMPILED_FOLDERS:
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    digest.update(repr(list(_constants(function, set()))).encode())
    return digest.hexdigest()[:16]


def _constants(function: Any, seen: set[Any]) -> Iterator[Any]:
    """The code and numbers that a function and its stages compile in, from any folder."""
    seen.add(function)
    yield function.__code__.co_code
    yield [value for value in function.__code__.co_consts if isinstance(value, int | float)]
    names, scope = function.__code__.co_names, function.__globals__
    values = [scope[name] for name in names if name in scope]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        values += [vars(module)[name] for name in names if name in vars(module)]
    for value in values:
        if isinstance(value, int | float | tuple):
            yield value
        elif is_jitted(value) and value.py_func not in seen:
            yield from _constants(value.py_func, seen)


class Locator(UserProvidedCacheLocator):
    """Finds machine code by the sources' hash alone, wherever the package is installed."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ""

    def ensure_cache_path(self) -> None:
        # numba's own refuses a folder that can only be read, as in a container.
        with contextlib.suppress(OSError):
            super().ensure_cache_path()


def _cached(function: Callable[..., Any], compile_with: Callable[[bool], Any]) -> Any:
    config = numba.config
    users = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    try:
        config.CACHE_DIR = str(_cache_folder() / _source_hash(function))
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        return compile_with(True)
    # With no home, or a cache that is read-only, full or damaged. The stages stay compiled.
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        return compile_with(False)
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users


def _cache_folder() -> Path:
    if chosen := os.environ.get("LLRF_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "llrf-emulator")
