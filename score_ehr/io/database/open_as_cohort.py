"""Open a database as a cohort: the queries in `sources`, or else all its tables and views."""

import hashlib
import io
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial

from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.database.address import connect
from score_ehr.io.database.address_variable import DatabaseReference
from score_ehr.io.database.connection import Connection, DatabaseError, quote_name
from score_ehr.io.database.table_or_query import DatabaseMember
from score_ehr.io.read_context import ReadContext
from score_ehr.table_mapping import QUERY_NOT_STORED, queries_in

_FINAL_SEMICOLON = re.compile(r";\s*(--[^\n']*+\s*+)*\Z")


@contextmanager
def open_database(
    database: DatabaseReference, context: ReadContext
) -> Iterator[list[DatabaseMember]]:
    """Yield the members, sorted by name, and afterwards record the digest of what was read."""
    queries = _named_queries(context)
    database.digest = None
    with closing(_connect(database)) as connection:
        tables = _list_tables(connection, database)
        selects = queries or {name: f"SELECT * FROM {quote_name(name)}" for name in tables}
        if not selects:
            raise database.error("it has no tables. To choose a schema, add ?schema=NAME.")
        members = [
            DatabaseMember(
                "cohort",
                context.limits,
                partial(io.BytesIO, name.encode()),
                size=0,
                part=name,
                connection=connection,
                query=query,
                is_named_query=bool(queries),
            )
            for name, query in sorted(selects.items())
        ]
        for member in members if queries else ():
            _ = member.columns  # a mistake in a query is an error, and not a table to skip
        yield members
    listing = "".join(f"{m.digest()}  {m.part}\n" for m in members if m.column_digests)
    database.digest = hashlib.sha256(listing.encode()).hexdigest()
    if queries:
        _warn_of_unused_queries(context)
    else:
        _warn_of_views_of_counted_tables(tables, context)


def _named_queries(context: ReadContext) -> dict[str, str]:
    """Only the caller's options supply SQL. A model records only that there was a query."""
    queries = queries_in(context.options.sources)
    missing = [name for name, query in queries.items() if query == QUERY_NOT_STORED]
    if context.trained and not queries:
        counting = context.trained.counting
        missing = counting.queries or list(queries_in(counting.tables))
    if missing:
        raise CohortError(
            f"The model was trained on the queries {format_examples(missing)}, and a model does "
            "not store its queries. Give the `sources` file again.",
            "config.sources",
        )
    return {name: _FINAL_SEMICOLON.sub("", query) for name, query in queries.items()}


def _connect(database: DatabaseReference) -> Connection:
    try:
        return connect(database.variable)
    except DatabaseError as error:
        cause = str(error)
    raise database.error(cause)  # outside the block, so that no frame with the address is attached


def _list_tables(connection: Connection, database: DatabaseReference) -> dict[str, str | None]:
    try:
        return connection.begin()
    except DatabaseError as error:
        cause = str(error)
    except connection.driver_errors as error:
        cause = f"{connection.explain(error).rstrip('.')}."
    raise database.error(cause)


def _warn_of_unused_queries(context: ReadContext) -> None:
    described = context.log.tables
    unused = [
        name
        for name, stated in (context.options.sources or {}).items()
        if stated.role is None and name in described
        if described[name]["mapping"].get("role") == "ignore"
    ]
    if unused:
        context.warn(
            CohortWarning.files_not_read,
            f"No patients, visits or codes were found in the queries {format_examples(unused)}, so "
            "they are not read. To count one, name its `id` and `code` columns in `sources`.",
        )


def _warn_of_views_of_counted_tables(
    tables: Mapping[str, str | None], context: ReadContext
) -> None:
    counted = [
        name
        for name, table in context.log.tables.items()
        if table["mapping"].get("code") and table["mapping"].get("role") in ("events", "visits")
    ]
    for view in counted:
        for table in counted:
            source = rf'(?i)\b(from|join)[\s(]+([\w"]+\.)*"?{re.escape(table)}(?!\w)'
            if table != view and re.search(source, tables.get(view) or ""):
                context.warn(
                    CohortWarning.files_overlap,
                    f"The view {quote(view)} selects from {quote(table)}, and both are counted. "
                    "If they hold the same events, set the `role` of one to 'ignore' in `sources`.",
                )
