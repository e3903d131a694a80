"""Notice a Ctrl-C that CasADi swallows: in an integrator it becomes just a failed evaluation."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class Interrupt:
    """While it is entered, it notes whether the handler of SIGINT has raised."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._is_pending = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handler(number, frame)
        except KeyboardInterrupt:
            self._is_pending = True
            raise

    def raise_if_pending(self) -> None:
        if self._is_pending:
            self._is_pending = False
            raise KeyboardInterrupt from None
