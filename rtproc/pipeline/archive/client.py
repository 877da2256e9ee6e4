"""Spreads an archive over a Dask cluster."""

import logging
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rtproc.kernels.cpu import cores
from rtproc.model.errors import InputError, RtprocError, SettingsError
from rtproc.model.pulses import Damage
from rtproc.model.settings import Settings
from rtproc.model.version import VERSION
from rtproc.pipeline.archive.ledger import Ledger
from rtproc.pipeline.archive.survey import (
    Drivers,
    Survey,
    VolumeJob,
    in_context,
    plan_volumes,
    survey_file,
)
from rtproc.pipeline.archive.worker import process_volume
from rtproc.pipeline.chain import check_settings
from rtproc.pipeline.sources import list_files
from rtproc.pipeline.stats import Stats

_CONNECT_S = 20


def process_archive(
    inputs: Sequence[str],
    folder: Path,
    settings: Settings,
    scheduler: str,
    progress: Callable[[int, int], None],
) -> tuple[Stats, list[Path]]:
    """As `process_recordings`, on the workers of `scheduler`: an address, or "local"."""
    check_settings(settings)
    paths = [os.path.abspath(path) for path in list_files(inputs, settings)]
    run = _Run(paths, Ledger(folder), settings, progress)
    with ExitStack() as stack:
        run.on(_connect(scheduler, stack))
    if not run.stats.counters["pulses"]:
        reports = [str(damage) for damage in run.stats.damage_reports[:10]]
        raise InputError("\n".join(reports) or f"{paths[0]}: holds no pulses")
    return run.stats, run.written


class _Run:
    def __init__(
        self,
        paths: list[str],
        ledger: Ledger,
        settings: Settings,
        progress: Callable[[int, int], None],
    ) -> None:
        self.stats = Stats()
        self.written: list[Path] = []
        self._paths, self._ledger, self._settings = paths, ledger, settings
        self._progress = progress
        self._bytes_to: dict[str, tuple[int, int]] = {}  # each file's start and size
        self._total = 0
        for path in paths:
            self._bytes_to[path] = (self._total, os.path.getsize(path))
            self._total += self._bytes_to[path][1]

    def on(self, client: Any) -> None:
        pending: deque[tuple[VolumeJob, str, Any]] = deque()
        for job in plan_volumes(self._surveys(client), self._settings, self.stats):
            key, future = job.key(self._settings), None
            if self._settings.output.overwrite:
                self._ledger.forget(key)
            if not self._ledger.is_finished(key):
                future = client.submit(
                    process_volume, job, self._settings, self._ledger, key, pure=False
                )
            pending.append((job, key, future))
            while pending and (len(pending) > _room(client) or _is_done(pending[0][2])):
                self._collect(*pending.popleft())
        while pending:
            self._collect(*pending.popleft())
        self._progress(self._total, self._total)

    def _surveys(self, client: Any) -> Iterator[Survey]:
        """In order, with only a few ahead, so that memory does not grow with the archive."""
        waiting = deque(self._paths)
        ahead: deque[tuple[str, Any]] = deque()
        drivers: Drivers = {}
        while waiting or ahead:
            while waiting and len(ahead) < _room(client):
                path = waiting.popleft()
                future = client.submit(survey_file, path, self._settings, {}, pure=False)
                ahead.append((path, future))
            path, future = ahead.popleft()
            try:
                survey = in_context(future.result(), self._settings, drivers)
            except SettingsError:
                raise
            except Exception as error:  # the file even killed the workers that read it
                survey = Survey(path, drivers, drivers, [Damage("unreadable", path, _cause(error))])
            drivers = survey.after
            yield survey

    def _collect(self, job: VolumeJob, key: str, future: Any) -> None:
        try:
            if future is None:
                self.stats.count("skipped_volumes")
            else:
                future.result()
        except SettingsError:
            raise
        except Exception as error:
            cause = f"the volume that starts here could not be made: {_cause(error)}"
            self.stats.damage(Damage("failed_volume", job.parts[0].path, cause))
        else:
            self._ledger.deliver(key, self.stats, self._settings.output.overwrite, self.written)
        part = job.parts[-1]
        share = (job.plans[-1].cuts["first"][-1] - part.first_pulse) / (
            part.end_pulse - part.first_pulse
        )
        start, size = self._bytes_to[part.path]
        self._progress(start + int(max(share, 0) * size), self._total)


def _connect(scheduler: str, stack: ExitStack) -> Any:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise SettingsError("--scheduler needs Dask: pip install 'rtproc[cluster]'") from None

    target = scheduler
    if scheduler == "local":
        with _children_ignoring_ctrl_c():
            target = stack.enter_context(
                LocalCluster(
                    n_workers=cores(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    worker_dashboard_address="127.0.0.1:0",
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
    try:
        client = stack.enter_context(Client(target, timeout=_CONNECT_S, set_as_default=False))
        client.wait_for_workers(1, timeout=6 * _CONNECT_S)
    except ValueError as error:
        raise SettingsError(f"--scheduler {scheduler}: {error}") from None
    except (OSError, RuntimeError) as error:
        raise RtprocError(f"--scheduler {scheduler}: {_cause(error)}") from None
    try:
        versions = set(client.run(_version).values())
    except ImportError:
        versions = {"none"}
    if versions - {VERSION}:
        raise RtprocError(f"the workers need rtproc {VERSION}, but have {', '.join(versions)}")
    return client


@contextmanager
def _children_ignoring_ctrl_c() -> Iterator[None]:
    """A terminal sends it to the workers too, which would each print a traceback."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _version() -> str:
    return VERSION


def _room(client: Any) -> int:
    """Tasks to keep in hand, so that no worker waits."""
    return 2 * max(sum(client.nthreads().values()), 1) + 1


def _is_done(future: Any) -> bool:
    return future is None or future.done()


def _cause(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]
