"""How kernel functions are compiled, and where the machine code is cached."""

import contextlib
import functools
import hashlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.types.misc import unliteral
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILED_FOLDERS = ("kernel", "loop_port")
# Without numba's runtime an allocation is a compile error. There is no fastmath: it would let
# rounding depend on how a loop was unrolled.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
# No stage has a closure or an array expression, and looking for them takes time.
_NEEDLESS_PASSES = (InlineClosureLikes, NopythonRewrites)
_SIDE_WORK: dict[Callable[..., Any], Callable[..., Any]] = {}


class _LinkedOnly(JITCodeLibrary):
    """numba would optimise a stage and make machine code for it at every level of the calls.

    Doing so once, for the entry that they all end up in, takes a third off the first start.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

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


class _NotUnrolled(JITCodeLibrary):
    """Most loops of the stages take one or two turns, and would pay for being unrolled."""

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.loop_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _StageCompiler(Compiler):
    library_class: type[JITCodeLibrary] = _LinkedOnly

    def define_pipelines(self) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        pipeline = super().define_pipelines()[0]
        pipeline.passes = [each for each in pipeline.passes if each[0] not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class _VectorCompiler(_StageCompiler):
    library_class = _NotUnrolled


_INTERNAL = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _StageCompiler,
    **_OPTIONS,
}


def _internal(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(**_INTERNAL, **options)(function)
    resolve = dispatcher.get_call_template
    # Or numba would compile it again for each constant that a caller passes.
    dispatcher.get_call_template = lambda given, named: resolve(tuple(map(unliteral, given)), named)
    return cast(Function, dispatcher)


def stage(function: Function) -> Function:
    """A function that only other kernel functions call."""
    return _internal(function)


def inline(function: Function) -> Function:
    """A stage that is small or hot enough to be compiled into each of its callers."""
    return _internal(function, forceinline=True)


def entry(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that Python calls, for that one signature, or load it from the cache."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return _cached(function, lambda cache: numba.njit(signature, cache=cache, **options)(function))


def c_entry(function: Callable[..., Any], signature: Any, is_in_vectors: bool = False) -> Any:
    """As `entry`, for a function that other entries call by address without compiling it again.

    `is_in_vectors` says that its loops are vectors already, so the compiler is to leave them alone.
    """
    options = _OPTIONS | ({"pipeline_class": _VectorCompiler} if is_in_vectors else {})
    return _cached(function, lambda cache: numba.cfunc(signature, cache=cache, **options)(function))


def on_the_side(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Marks a getter that compiles `function` as work for `second_compiler`."""

    def mark(getter: Function) -> Function:
        _SIDE_WORK[function] = getter
        return getter

    return mark


@contextlib.contextmanager
def second_compiler() -> Iterator[None]:
    """Meanwhile, a second process puts what is marked `on_the_side` into the cache.

    If that process fails, each getter will compile its function here instead.
    """
    code = "".join(
        f"from {getter.__module__} import {getter.__name__}; {getter.__name__}()\n"
        for function, getter in _SIDE_WORK.items()
        if not any((cache_folder() / _source_hash(function)).glob("*.nbc"))
    )
    if not code or (os.cpu_count() or 1) < 2 or not can_write(cache_folder()):
        yield
        return
    code += "import os; os._exit(0)"  # Python would take half a second to free it all
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        child = subprocess.Popen([sys.executable, "-P", "-c", code], env=environment, **quiet)
    except OSError:
        yield
        return
    with child:
        yield


def can_write(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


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
        config.CACHE_DIR = str(cache_folder() / _source_hash(function))
        config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        return compile_with(True)
    # With no home, or a cache that is read-only, full or damaged. The stages stay compiled.
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        _warn_of_the_cache()
        return compile_with(False)
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users


@functools.cache
def _warn_of_the_cache() -> None:
    warnings.warn(
        f"The compiled model cannot be kept in {cache_folder()}, so every start compiles it again. "
        "Set LLRF_CACHE_DIR to a folder that can be written, or fill it with `llrf-emu compile`.",
        stacklevel=2,
    )


def cache_folder() -> Path:
    if chosen := os.environ.get("LLRF_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "llrf-emulator")  # noqa: PTH111
