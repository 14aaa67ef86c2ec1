"""``jit`` for the analyst's layer, where compiling often takes longer than running.

A program is looked up in memory, then on disk, and only then traced. XLA compiles in another thread, so the calling
one can be interrupted, or can go on to trace the next program.
"""

import os
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from enum import IntEnum
from functools import cache, update_wrapper, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.sharding import NamedSharding

from ..data._depth import is_shallow
from . import _disk_cache as disk_cache
from ._progress import task
from ._user_code import constants_digest


class Effort(IntEnum):
    """How long a program runs, and so how much compiling it repays."""

    SLIGHT = 0  # a pass or two over its arrays; it counts as USUAL if one of them is long
    USUAL = 1
    GREAT = 2


# XLA's options change between releases, so each is tried before it is used. On CPU the older emitters compile in half
# the time, but do not vectorise exponentials; and with no optimisation they compile three times as fast again.
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.SLIGHT: {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    Effort.USUAL: {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    Effort.GREAT: {
        "xla_backend_optimization_level": 1,
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,
    },
}
_LONG = 2**15
# JAX's settings that change a program.
_SETTINGS = (
    *("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision", "jax_disable_most_optimizations"),
    *("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset"),
)
_KEPT = 192  # programs in memory; thousands would exhaust the memory maps of a process


@cache
def _known(name: str, value: Any) -> bool:
    """Whether XLA takes this option here."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def compiler_options(effort: Effort = Effort.USUAL) -> dict[str, Any]:
    """XLA's options for this effort; none if the user has asked JAX for less optimisation still."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    # Each part that XLA cuts a program into has its own overhead, and several programs compile at once anyway.
    options = {**_CPU_OPTIONS[effort], "xla_cpu_parallel_codegen_split_count": cores()}
    return {name: value for name, value in options.items() if _known(name, value)}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 4), "cphazard-compile")


@contextmanager
def _compiling() -> Iterator[None]:
    """Show that the block waits for tracing or compiling, and count its time."""
    started = time.monotonic()
    with task("compiling", 0):
        yield
    disk_cache.count_compiling(time.monotonic() - started)


def awaited(future: Future[Any]) -> Any:
    """The future's result. It waits in short spells, because on some systems a long wait cannot be interrupted."""
    while not wait([future], 0.1).done:
        pass
    return future.result()


class _Program(NamedTuple):
    compiled: Future[Any]
    results: Any  # their shapes


_programs: OrderedDict[Any, _Program] = OrderedDict()
_unloadable: set[Path] = set()
_finding = threading.RLock()


def _form(leaf: Any) -> tuple[Any, ...]:
    """All that a program knows of an array."""
    kind = jax.typeof(leaf)
    sharding = getattr(leaf, "sharding", None)
    if isinstance(sharding, NamedSharding):
        place = (tuple(sharding.mesh.devices.flat), str(sharding.spec))
    else:
        place = (tuple(leaf.devices()), "") if getattr(leaf, "committed", False) else ((), "")
    return kind.shape, str(kind.dtype), kind.weak_type, *place


class HostFunction:
    """Like ``jax.jit``, for a function that is called from the host and never under a transform."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[int, ...] = (),
        donate: tuple[int, ...] = (),
        effort: Effort = Effort.USUAL,
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._static = static
        self._donate = donate
        self._effort = effort

    def __call__(self, *arguments: Any) -> Any:
        if jax.config.values["jax_disable_jit"]:
            return self._function(*arguments)
        try:
            compiled = self._ready(arguments)
        except _Unloadable:
            compiled = self._ready(arguments)
        return compiled(*self._dynamic(arguments))

    def _ready(self, arguments: tuple[Any, ...]) -> Any:
        compiled = self._find(arguments).compiled
        with nullcontext() if compiled.done() else _compiling():
            return awaited(compiled)

    def foresee(self, *arguments: Any) -> Any:
        """Start to compile for arrays of these shapes, and give the shapes of the results."""
        return self._find(arguments).results

    def _dynamic(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(value for place, value in enumerate(arguments) if place not in self._static)

    def _find(self, arguments: tuple[Any, ...]) -> _Program:
        """The program for these arguments, from memory if it is there."""
        leaves, structure = jax.tree.flatten((self._dynamic(arguments), {}))
        settings = jax.config.values
        call = (self._function, tuple(arguments[place] for place in self._static), structure)
        chosen = (*map(settings.get, _SETTINGS), is_shallow())
        conditions = (tuple(map(_form, leaves)), chosen, self._donate, int(self._effort))
        with _finding:
            program = _programs.pop((call, conditions), None)
            if program is None or (program.compiled.done() and program.compiled.exception()):
                program = self._make(arguments, call, conditions)
            _programs[call, conditions] = program
            if len(_programs) > _KEPT:
                _programs.popitem(last=False)
        return program

    def _make(self, arguments: tuple[Any, ...], call: tuple[Any, ...], conditions: tuple[Any, ...]) -> _Program:
        """The program from the disk cache, or else traced and sent to be compiled."""
        name = self._function.__name__
        structure = call[-1]
        path = None
        devices = max((form[3] for form in conditions[0]), key=len, default=())
        if disk_cache.in_use():
            with suppress(disk_cache.Nameless):
                path = disk_cache.entry(name, disk_cache.spelled((call, conditions)))
        if path is not None and (stored := _load(path, structure, None, devices)) is not None:
            return stored
        with _compiling():
            options: dict[str, Any] = {"static_argnums": self._static, "donate_argnums": self._donate}
            traced = jax.jit(_strongly_typed(self._function), **options).trace(*arguments)
            lowered = traced.lower()
        results = _shapes(lowered)
        named = path is not None
        if disk_cache.in_use() and not named:  # the user's own code is known only by what it traces to
            with suppress(disk_cache.Nameless):
                computation = lowered.as_text() + constants_digest(traced.jaxpr)
                path = disk_cache.entry(name, disk_cache.spelled(conditions) + computation)
            if path is not None and (stored := _load(path, structure, results, devices)) is not None:
                return stored
        longest = max(
            (length for array in jax.tree.leaves((lowered.args_info, results)) for length in array.shape), default=0
        )
        effort = max(self._effort, Effort.USUAL) if longest > _LONG else self._effort
        job = _compile, lowered, compiler_options(effort), path, results if named else None
        return _Program(_compilers().submit(*job), results)


class ProgramByDigest:
    """The program of a function that a digest of all its operations and constants identifies.

    It comes from the disk cache, with no tracing; or it starts to compile at once, in another thread.
    """

    def __init__(
        self, name: str, digest: str, function: Callable[..., Any], arguments: tuple[Any, ...], devices: tuple[Any, ...]
    ) -> None:
        self._function = function
        self._arguments = arguments
        self._devices = devices
        self._path = None
        if disk_cache.in_use() and jax.process_count() == 1:  # across hosts a program is bound to its one run
            with suppress(disk_cache.Nameless):
                settings = tuple(map(jax.config.values.get, _SETTINGS))
                self._path = disk_cache.entry(name, disk_cache.spelled((digest, devices, settings)))
        self._compiled = self._started()

    def _started(self) -> Future[Any]:
        structure = jax.tree.structure((self._arguments, {}))
        if self._path is not None and (stored := _load(self._path, structure, None, self._devices)) is not None:
            return stored.compiled
        with _compiling():
            lowered = jax.jit(self._function).lower(*self._arguments)
        return _compilers().submit(_compile, lowered, compiler_options(), self._path, _shapes(lowered))

    def ready(self) -> Any:
        """The compiled program. One that could not be loaded, or whose compiling failed before, is compiled again."""
        with nullcontext() if self._compiled.done() else _compiling():
            if not self._compiled.done() or self._compiled.exception() is None:
                with suppress(_Unloadable):
                    return awaited(self._compiled)
            self._compiled = self._started()
            return awaited(self._compiled)


def _strongly_typed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with no weak type in its results.

    One would make the next program differ by where its arguments came from.
    """

    def strong(array: Any) -> Any:
        return jax.lax.convert_element_type(array, jax.typeof(array).dtype) if jax.typeof(array).weak_type else array

    return wraps(function)(lambda *arguments: jax.tree.map(strong, function(*arguments)))


def _shapes(lowered: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), lowered.out_info)


def _compile(lowered: Any, options: dict[str, Any], path: Path | None, results: Any) -> Any:
    compiled = lowered.compile(options)
    # What JAX's own cache has loaded cannot be serialised again, and neither can a program that calls back.
    if path is not None and not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(Exception):
            leaves, structure = jax.tree.flatten(results)
            shapes = [(array.shape, array.dtype) for array in leaves]
            disk_cache.write(path, pickle.dumps((serialize_executable.serialize(compiled)[0], structure, shapes)))
    return compiled


class _Unloadable(Exception):
    pass


def _load(path: Path, arguments: Any, results: Any, devices: tuple[Any, ...]) -> _Program | None:
    """The program in a cache entry, or None. The shapes are read at once, and the code is linked in another thread."""
    if path in _unloadable or (content := disk_cache.read(path)) is None:
        return None
    try:
        code, structure, shapes = pickle.loads(content)
        if results is None:
            results = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
    except Exception:  # whatever the reason, compiling mends it
        return None
    if b"lapack_" in code:  # JAX links those routines only when it first lowers one
        jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
    devices = devices or (jax.config.values["jax_default_device"] or jax.local_devices()[0],)

    def link() -> Any:
        try:
            return serialize_executable.deserialize_and_load(
                code, arguments, jax.tree.structure(results), devices[0].client, devices
            )
        except Exception as error:
            _unloadable.add(path)
            raise _Unloadable from error

    return _Program(_compilers().submit(link), results)


def _key(seed: Any) -> jax.Array:
    return jax.random.key(seed)


host_jit = HostFunction
host_key = host_jit(_key, effort=Effort.SLIGHT)
