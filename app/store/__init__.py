"""Tables and queries. Replicas and workers share only the database, which also stores files.

Queries take a connection from `Database.read()` or `Database.write()`, so that a change and its
audit row commit together.
"""

from app.store.database import Database
from app.store.errors import Conflict, NotFound, QueueFull, SchemaMismatch, StoreError, Unavailable

__all__ = [
    "Conflict",
    "Database",
    "NotFound",
    "QueueFull",
    "SchemaMismatch",
    "StoreError",
    "Unavailable",
]
