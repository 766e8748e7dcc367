"""Tables and queries. The database is all that replicas and workers share, files included.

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
