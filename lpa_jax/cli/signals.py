"""End the command at once on SIGINT or SIGTERM.

Python runs a handler only between bytecodes of the main thread, so not during a compilation or a solve, and
shutting the interpreter down under a running compiler crashes it. The signal therefore wakes a thread, which
ends the process without any shutdown. Every file is written whole or not at all, so nothing stored is lost.
"""

import contextlib
import ctypes
import os
import signal
import socket
import threading

from lpa_jax._files import UNFINISHED


def end_on_signals(exit_message: str) -> None:
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=_watch, args=(reader, writer, exit_message), daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)


def _watch(reader: socket.socket, kept_open: socket.socket, exit_message: str) -> None:
    while (number := reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
        pass
    for path in list(UNFINISHED):
        with contextlib.suppress(OSError):
            path.unlink()
    ends_the_bar = "\n" if os.isatty(2) else ""
    with contextlib.suppress(OSError):
        os.write(2, f"{ends_the_bar}{exit_message}\n".encode())
    if number == signal.SIGINT and os.name == "posix":
        # A shell stops its own loop only if the command died by the signal. `signal.signal` would refuse to
        # restore the default action from this thread.
        ctypes.pythonapi.PyOS_setsig(signal.SIGINT, ctypes.c_void_p(signal.SIG_DFL))
        signal.raise_signal(signal.SIGINT)
    os._exit(128 + number)
