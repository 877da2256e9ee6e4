"""Threads that run jobs side by side, yet pass through named sections in submission order."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rtproc.model.errors import RtprocError
from rtproc.priority import run_in_background

Job = Callable[["Ticket"], None]

_MOST_FAILURES = 256  # between two checks; each holds its job's samples


def start_thread(thread: threading.Thread) -> None:
    try:
        thread.start()
    except RuntimeError:
        raise RtprocError(
            f"the system refuses a thread beyond the {threading.active_count()} that run: lower "
            "compute.threads, or raise this process's limits on memory and tasks"
        ) from None


class Ticket:
    """A job's place in the order."""

    def __init__(
        self, before: "Ticket | None", changed: threading.Condition, cores: threading.Semaphore
    ) -> None:
        self._before = before
        self._changed, self._cores = changed, cores
        self._passed: set[str] = set()
        self._done = False

    @contextmanager
    def turn(self, name: str) -> Iterator[None]:
        """Waits until every earlier job has left the section `name`, or has finished."""
        with self._changed:
            if waits := not self._is_first_at(name):
                self._cores.release()
                self._changed.wait_for(lambda: self._is_first_at(name))
        if waits:
            self._cores.acquire()
        try:
            yield
        finally:
            with self._changed:
                self._passed.add(name)
                self._changed.notify_all()

    def finish(self) -> None:
        with self._changed:
            self._done = True
            while self._before is not None and self._before._done:  # keeps the chain short
                self._before = self._before._before
            self._changed.notify_all()

    def _is_first_at(self, name: str) -> bool:
        before = self._before
        while before is not None and before._done:
            before = before._before
        return before is None or name in before._passed


class Workers:
    """A bounded queue of jobs. A job that fails stops no other; `check` raises its error.

    At most `cores` jobs compute at once. A short job soon waits for its turn behind a long one,
    so there are spare threads, to which it lends its core.
    """

    def __init__(self, name: str, cores: int, depth: int, urgent: bool = True) -> None:
        self._urgent = urgent
        self._cores = threading.Semaphore(cores)
        self._jobs: queue.Queue[tuple[Job, Ticket] | None] = queue.Queue(depth)
        self._changed = threading.Condition()
        self._last: Ticket | None = None
        self._failures: list[BaseException] = []
        self._threads: list[threading.Thread] = []
        try:
            for index in range(1 if cores == 1 else 2 * cores + 1):
                thread = threading.Thread(target=self._work, name=f"{name}-{index}", daemon=True)
                start_thread(thread)
                self._threads.append(thread)
        except RtprocError:
            self.stop()
            raise

    @property
    def depth(self) -> int:
        return self._jobs.qsize()

    def submit(self, job: Job) -> None:
        ticket = Ticket(self._last, self._changed, self._cores)
        self._jobs.put((job, ticket))
        self._last = ticket  # only now: an interrupted `put` must not leave a job to wait for

    def wait(self) -> None:
        self._jobs.join()

    def check(self) -> None:
        if self._failures:
            raise self._failures.pop(0)

    def stop(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()
        self._threads = []

    def _work(self) -> None:
        if not self._urgent:
            run_in_background()
        while (item := self._jobs.get()) is not None:
            job, ticket = item
            try:
                with self._cores:
                    job(ticket)
            except BaseException as failure:
                if len(self._failures) < _MOST_FAILURES:
                    self._failures.append(failure)
            finally:
                ticket.finish()
                del item, job  # or its samples would live until the next job
                self._jobs.task_done()
        self._jobs.task_done()
