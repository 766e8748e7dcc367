"""Column types that behave the same on PostgreSQL and SQLite."""

import re
import uuid
from datetime import UTC, datetime

import sqlalchemy as sa

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def now() -> datetime:
    return datetime.now(UTC)


def new_id() -> str:
    return str(uuid.uuid4())


def storable(text: str | None) -> str | None:
    """Replace NUL and lone surrogates, which JSON allows but a text column does not."""
    return text if text is None else _UNSTORABLE.sub("\ufffd", text)


class Text(sa.TypeDecorator[str]):
    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return storable(value)


class Number(sa.TypeDecorator[int]):
    """A 64-bit integer. Looking up a larger one finds nothing, instead of failing."""

    # SQLite's INTEGER is 64 bits wide, and is the only type that it auto-increments.
    impl = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    cache_ok = True

    def process_bind_param(self, value: int | None, dialect: sa.Dialect) -> int | None:
        return value if value is None else max(-(2**63), min(value, 2**63 - 1))


class Instant(sa.TypeDecorator[datetime]):
    """A timestamp in UTC. A value with no time zone is assumed to be in UTC."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return _in_utc(value)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return _in_utc(value)


def _in_utc(moment: datetime | None) -> datetime | None:
    if moment is None:
        return None
    if moment.tzinfo is None or moment.year in (datetime.min.year, datetime.max.year):
        return moment.replace(tzinfo=UTC)  # converting year 1 or 9999 could overflow
    return moment.astimezone(UTC)
