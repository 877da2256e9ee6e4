"""Log lines of `key=value` pairs (logfmt), with a limit on how often each event is logged."""

import json
import logging
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable
from datetime import UTC, datetime

from rtproc.model.pulses import Damage
from rtproc.model.text import printable

log = logging.getLogger("rtproc")

_BURST = 10  # lines of one event, which then earns one more every _REFILL_S
_REFILL_S = 6.0
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class RateLimit(logging.Filter):
    """An event is a line of source, so what a stream says cannot make more of them."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._events: dict[object, tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        key, now_s = (record.pathname, record.lineno), self._clock()
        with self._lock:
            credit, then_s, suppressed = self._events.get(key, (_BURST, now_s, 0))
            credit = min(credit + (now_s - then_s) / _REFILL_S, _BURST)
            passes = credit >= 1
            self._events[key] = (credit - passes, now_s, 0 if passes else suppressed + 1)
        if passes and suppressed:
            record.suppressed = suppressed
        return passes


class Logfmt(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        pairs = {
            "time": when.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD},
        }
        if record.exc_info and (error := record.exc_info[1]):
            pairs["cause"] = f"{type(error).__name__}: {error}"
            for frame in traceback.extract_tb(error.__traceback__)[-1:]:
                pairs["at"] = f"{frame.filename}:{frame.lineno}"
        return " ".join(f"{key}={_quoted(value)}" for key, value in pairs.items())


def _quoted(value: object) -> str:
    text = printable(str(value), 2000)
    return text if re.fullmatch(r'[^\s"=\\]+', text) else json.dumps(text, ensure_ascii=False)


def start_logging() -> None:
    """To standard error: our own events, and libraries' warnings."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Logfmt())
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)


def log_damage(damage: Damage) -> None:
    details = {"kind": damage.kind, "count": damage.count, "place": damage.place}
    log.warning("damage", extra=details | {"cause": damage.cause})
