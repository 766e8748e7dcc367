"""Log one JSON object per line to standard error, with no patient data in it.

An exception's message can quote the data that caused it, so only the exception's type and stack
frames are logged.
"""

import json
import logging
import sys
import threading
import traceback
import warnings
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any, TypedDict

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_RECORD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}

# The messages of these loggers are known to contain no data. Other libraries put exceptions, SQL
# and parts of requests in their messages, so only their source location is logged.
_SAFE_LOGGERS = ("app", "model_core", "score_ehr", "uvicorn")
_ENCODER = json.JSONEncoder(default=lambda value: f"<{type(value).__name__}>")

log = logging.getLogger(__name__)


class LoggedException(TypedDict):
    type: str
    frames: list[str]


class JsonFormatter(logging.Formatter):
    """Formats a record as JSON. Fields passed as `extra={...}` become keys of the object."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
        }
        if record.name.partition(".")[0] in _SAFE_LOGGERS:
            # When start-up fails, uvicorn's message is the whole traceback.
            line["message"] = record.getMessage().partition("\n")[0]
            line.update({k: v for k, v in vars(record).items() if k not in _RECORD_ATTRIBUTES})
        else:
            line["message"] = f"message withheld, see {record.filename}:{record.lineno}"
        if current := request_id.get():
            line.setdefault("request_id", current)
        if record.exc_info and record.exc_info[1] is not None:
            line["exception"] = describe_exception(record.exc_info[1])
        return _ENCODER.encode(line)


def describe_exception(error: BaseException) -> list[LoggedException]:
    """Return the type and stack frames of an exception and of each one chained to it."""
    chain: list[BaseException] = []
    pending = [error]
    while pending:
        current = pending.pop(0)
        if any(current is seen for seen in chain):
            continue
        chain.append(current)
        if isinstance(current, BaseExceptionGroup):
            pending.extend(current.exceptions)
        if cause := current.__cause__ or current.__context__:
            pending.append(cause)
    return [
        {
            "type": f"{type(link).__module__}.{type(link).__qualname__}",
            "frames": [
                f"{frame.f_code.co_filename}:{number} in {frame.f_code.co_name}"
                for frame, number in traceback.walk_tb(link.__traceback__)
            ],
        }
        for link in chain
    ]


def configure_logging(level: str = "info") -> None:
    """Route this process's logs, warnings and uncaught exceptions through the JSON formatter."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    for name in _SAFE_LOGGERS:
        logging.getLogger(name).setLevel(level.upper())
    # With SCORE_AUDIT=log these lines are the audit trail, so the log level must not hide them.
    logging.getLogger("app.audit").setLevel(logging.INFO)
    # DBOS installs a plain-text handler on a logger that has none.
    logging.getLogger("dbos").handlers = [logging.NullHandler()]
    # A record that fails to format would otherwise be printed with its arguments.
    logging.raiseExceptions = False
    # These fields are never logged, and looking them up would slow every request.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False

    sys.excepthook = lambda _kind, error, _traceback: _log_uncaught(error)
    sys.unraisablehook = lambda event: _log_uncaught(event.exc_value)
    threading.excepthook = lambda event: _log_uncaught(event.exc_value)
    warnings.showwarning = _log_warning


def _log_uncaught(error: BaseException | None) -> None:
    log.error("uncaught exception", exc_info=error)


def _log_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: str | None = None,
) -> None:
    log.warning(category.__name__, extra={"where": f"{filename}:{lineno}"})
