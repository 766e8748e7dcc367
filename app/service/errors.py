"""The errors that an operation can raise. They may quote the request, so they are never logged."""

DATABASE = "The database"
INTERNAL_ERROR = "The service failed. Search its log for this request id to find the cause."


class OperationError(Exception):
    def __init__(self, message: str, *, field: str | None = None, row: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.field = field
        self.row = row


class InvalidRequest(OperationError):
    pass


class RequestTooLarge(OperationError):
    pass


class UnknownModel(OperationError):
    """There is no such model, version or alias."""


class UnreadableVersion(OperationError):
    """A stored version cannot be opened."""


class InternalFailure(OperationError):
    """An unexpected failure, whose cause has already been logged."""


class Outage(OperationError):
    """Something that the service depends on is not responding. A retry may succeed."""

    def __init__(self, source: str) -> None:
        super().__init__(f"{source} is unavailable. Try again shortly.")
