"""What can go wrong in the store, in words that are fit to show the caller."""


class StoreError(Exception):
    pass


class NotFound(StoreError):
    pass


class Conflict(StoreError):
    pass


class QueueFull(StoreError):
    pass


class Unavailable(StoreError):
    """The database is down, unreachable or too busy. Trying again later may work."""

    def __init__(self) -> None:
        super().__init__("The database is unavailable.")


class SchemaMismatch(StoreError):
    """The database belongs to another release."""
