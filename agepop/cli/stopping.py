"""Ctrl-C and `kill` end any command quietly, from its first import on."""

import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

_SIGNALLED = 128  # plus the signal's number is the exit status, as in a shell
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
_RETRY = 0.01  # seconds


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default the process's own, and return its exit status."""
    with _Signals() as received:
        try:
            from agepop.cli.app import execute

            return execute(arguments)
        except BaseException as stop:
            # Compiled libraries turn an interruption into errors of their own.
            if not (received or isinstance(stop, KeyboardInterrupt)):
                raise
            print("Interrupted.", *notes(stop), file=sys.stderr, flush=True)
    status = _SIGNALLED + (received[0] if received else signal.SIGINT)
    if arguments is None:
        sys.stdout.flush()
        os._exit(status)  # an orderly exit is slow, and would wait for the compiler
    return status


def notes(error: BaseException) -> list[str]:
    """What was added to an exception, but for advice that only a Python session can follow."""
    return [note for note in getattr(error, "__notes__", ()) if "sys.last_value" not in note]


class _Signals:
    """Makes each of them a KeyboardInterrupt, unless it is being ignored, as under `nohup`."""

    def __enter__(self) -> list[int]:
        self._received: list[int] = []
        self._handlers: dict[int, Any] = {}
        self._hook, sys.unraisablehook = sys.unraisablehook, self._unraisable
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._handlers[number] = signal.signal(number, self._interrupt)
        return self._received

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _interrupt(self, number: int, _: object) -> None:
        self._received.append(number)
        raise KeyboardInterrupt

    def _unraisable(self, lost: Any) -> None:
        """Python drops an exception that is raised in a finaliser, so the signal is sent again."""
        if self._received and issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(_RETRY, signal.raise_signal, self._received[:1]).start()
        else:
            self._hook(lost)
