"""The errors that the store raises. Their messages are safe to show to the caller."""


class StoreError(Exception):
    pass


class NotFound(StoreError):
    pass


class Conflict(StoreError):
    pass


class QueueFull(StoreError):
    pass


class Unavailable(StoreError):
    """The database is down, unreachable, read-only or too busy. Trying again later may work."""

    def __init__(self, state: str = "unavailable") -> None:
        super().__init__(f"The database is {state}.")


class SchemaMismatch(StoreError):
    """The database's schema is from another release, or a table or privilege is missing."""
