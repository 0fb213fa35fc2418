"""How kernels are compiled: once per installation, and never for a particular model."""

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts. Division follows IEEE.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A compiled function that only other kernels call."""
    return cast(F, _for_any_value(numba.njit(function, **_OPTIONS, **_INTERNAL)))


def inline(function: F) -> F:
    """A small kernel that is copied into its callers."""
    return cast(F, _for_any_value(numba.njit(function, forceinline=True, **_OPTIONS, **_INTERNAL)))


def _for_any_value(dispatcher: Any) -> Any:
    """Keep Numba from compiling a further copy for each literal argument it is called with."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(types.unliteral, args)), kws)
    return dispatcher


class Entry:
    """A kernel of one argument that Python calls. It is kept on disk where that is possible."""

    def __init__(self, function: Callable[[Any], int]) -> None:
        # Numba judges its cache by one file. A name that changes with any source covers them all.
        function.__qualname__ += f"_{_source_digest(function.__module__)}"
        self._name = function.__module__.split(".")[1]
        self._function = function
        self._compiled: Callable[[Any], int] | None = None
        self._lock = threading.Lock()

    def __call__(self, work: Any) -> int:
        if self._compiled is None:
            with self._lock:
                self._compiled = self._compiled or self._compile(numba.typeof(work))
        return self._compiled(work)

    def _compile(self, argument: Any) -> Callable[[Any], int]:
        try:
            dispatcher = numba.njit(self._function, cache=True, **_OPTIONS)
            note = "this happens once"
        except RuntimeError:
            dispatcher = numba.njit(self._function, **_OPTIONS)
            note = "set NUMBA_CACHE_DIR to a folder that can be written to keep it"
        message = f"agepop: compiling the {self._name} solver, which takes a while; {note}."
        with event.install_listener("numba:compile", _Announcer(message)):
            try:
                dispatcher.compile((argument,))
            except OSError:  # a full disk fails the saving, which comes after the compiling
                if not dispatcher.overloads:
                    raise
        return cast(Callable[[Any], int], dispatcher.overloads[(argument,)].entry_point)


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, message: str) -> None:
        self._message = message

    def on_start(self, _: object) -> None:
        if self._message:
            print(self._message, file=sys.stderr, flush=True)
        self._message = ""

    def on_end(self, _: object) -> None:
        pass


def _source_digest(module: str) -> str:
    """A digest of the common modules and of the solver that `module` belongs to."""
    root = Path(__file__).parent
    digest = hashlib.sha256()
    for path in sorted([*root.glob("*.py"), *(root / module.split(".")[1]).glob("*.py")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
