"""Lets live rays go before the work on whole sweeps and files.

A low priority is not enough. A ray gives up Python's lock hundreds of times, and would wait each
time for a background thread to give it back. So those threads also stop while a ray is being made.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# However busy the rays are, a background thread stops for no more than this share of its time.
_WAITING_SHARE, _LONGEST_WAIT_S = 0.5, 0.1
_NICENESS = 2  # with much more, a busy computer starves the sweeps, and the rays queue behind them


class _Thread(threading.local):
    is_background = False
    patience_s = _LONGEST_WAIT_S
    patient_at_s = 0.0


_thread = _Thread()
_changed = threading.Condition()
_urgent_threads: set[int] = set()


def run_in_background() -> None:
    """From now on, this thread gives way."""
    _thread.is_background = True
    if sys.platform == "linux":  # elsewhere a priority is the whole process's
        with suppress(OSError):
            os.nice(_NICENESS)


@contextmanager
def urgent() -> Iterator[None]:
    """The work inside must not wait for a background thread."""
    with _changed:
        _urgent_threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _changed:
            _urgent_threads.discard(threading.get_ident())
            _changed.notify_all()


def give_way() -> None:
    """Call it between steps of a few milliseconds. Only a background thread waits."""
    if not (_urgent_threads and _thread.is_background):
        return
    start_s = time.monotonic()
    earned_s = _WAITING_SHARE * (start_s - _thread.patient_at_s)
    patience_s = min(_thread.patience_s + earned_s, _LONGEST_WAIT_S)
    if patience_s > _LONGEST_WAIT_S / 2:  # a shorter wait would hardly see a ray out
        with _changed:
            _changed.wait_for(lambda: not _urgent_threads, patience_s)
    _thread.patience_s, _thread.patient_at_s = patience_s - (time.monotonic() - start_s), start_s
