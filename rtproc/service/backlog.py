"""A thread with a queue bounded in bytes, for work that must not hold up the pipeline."""

import logging
import threading
from collections import deque
from collections.abc import Callable

from rtproc.model.rays import Sweep
from rtproc.pipeline.workers import start_thread
from rtproc.priority import run_in_background

log = logging.getLogger("rtproc.service")


def sweep_bytes(sweep: Sweep) -> int:
    """With a floor, which bounds the number of small sweeps in a queue."""
    return max(sum(values.nbytes for values in sweep.fields.values()), 2**20)


class Backlog:
    def __init__(self, name: str, limit_bytes: int, urgent: bool = False) -> None:
        self._urgent = urgent
        self._limit_bytes = limit_bytes
        self._changed = threading.Condition()
        self._jobs: deque[tuple[Callable[[], None], int]] = deque()  # the first one is running
        self._bytes = 0
        self._closing = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        start_thread(self._thread)

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(
        self, job: Callable[[], None], size_bytes: int = 0, wait: bool = True, spare_bytes: int = 0
    ) -> bool:
        """False if the queue is full and the caller will not wait. Size 0 always fits.

        For this job, the queue is full only at `spare_bytes` beyond its limit.
        """
        with self._changed:
            while size_bytes and self._bytes >= self._limit_bytes + spare_bytes:
                if not wait:
                    return False
                self._changed.wait()
            self._jobs.append((job, size_bytes))
            self._bytes += size_bytes
            self._changed.notify_all()
        return True

    def wait_for_room(self, timeout_s: float) -> None:
        """Until the queue is less than half full."""
        with self._changed:
            self._changed.wait_for(lambda: 2 * self._bytes < self._limit_bytes, max(timeout_s, 0))

    def drain(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._jobs)

    def close(self) -> None:
        """After the jobs in hand."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _work(self) -> None:
        if not self._urgent:
            run_in_background()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closing)
                if not self._jobs:
                    return
            try:
                self._jobs[0][0]()
            except Exception:
                log.exception("a job failed", extra={"job": self._thread.name})
            with self._changed:
                self._bytes -= self._jobs.popleft()[1]
                self._changed.notify_all()
