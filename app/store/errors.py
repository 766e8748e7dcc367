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
    """The database is down, unreachable, read-only or too busy. Trying again later may work."""

    def __init__(self, state: str = "unavailable") -> None:
        super().__init__(f"The database is {state}.")


class SchemaMismatch(StoreError):
    """The database belongs to another release, or lacks a table or a grant."""
