"""Ctrl-C ends the command at once, except while it writes a file.

Python's own KeyboardInterrupt would not do. It is lost if it is raised during a garbage collection,
and the interpreter cannot exit before XLA's threads have finished.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130


def _exit(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"\r\x1b[K" * os.isatty(2) + b"bernjax: error: Interrupted.\n")
    os._exit(INTERRUPTED)


def stop_at_once() -> None:
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _exit)


@contextmanager
def writing() -> Iterator[None]:
    """Here Ctrl-C raises as usual, so that a file which is half written is removed."""
    if signal.getsignal(signal.SIGINT) is not _exit:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _exit)
