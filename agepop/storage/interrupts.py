"""Put off Ctrl-C and its like until a moment when stopping breaks nothing."""

import signal
import threading
from types import FrameType
from typing import Any, Self

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
)


class HeldSignals:
    """Within this block a signal waits for `deliver`, or for the end. A second does not wait.

    Only signals that Python handles are held, and Python handles them in the main thread alone.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._waiting: int | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._hold:
                signal.signal(number, handler)
        self.deliver()

    def deliver(self) -> None:
        """Call the handler of a signal that has come, which as a rule raises KeyboardInterrupt."""
        number, self._waiting = self._waiting, None
        if number is not None:
            self._handlers[number](number, None)

    def _hold(self, number: int, _: FrameType | None) -> None:
        self.deliver()
        self._waiting = number
