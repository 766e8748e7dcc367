"""A large simulated audit trail, and the database's query plans for searching it."""

from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from app.store import audit_search

START = datetime(2026, 1, 1, tzinfo=UTC)


def fill(connection, rows):
    """Insert one row per second. The older half has a different caller, model and version."""
    at = "timestamptz '2026-01-01Z' + n * interval '1 second'"
    if connection.dialect.name == "sqlite":
        at = "datetime('2026-01-01', n || ' seconds') || '.000000'"
    else:
        connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
    is_old = f"n < {rows // 2}"
    connection.exec_driver_sql(f"""
        WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {rows})
        INSERT INTO audit (at, actor, action, model, version, patient_id, request_id)
        SELECT {at}, CASE WHEN {is_old} THEN 'old' ELSE 'new' END,
            CASE WHEN n < 50 THEN 'train' ELSE 'score' END,
            CASE WHEN {is_old} THEN 'old' ELSE 'new' END, CASE WHEN {is_old} THEN 1 ELSE 2 END,
            'p' || n, 'r' || n
        FROM numbers
    """)
    if connection.dialect.name == "postgresql":  # as autovacuum would
        connection.exec_driver_sql("ANALYZE audit")


def filters(rows):
    middle = START + timedelta(seconds=rows // 2)
    return {
        "request_id": "r7",
        "patient_id": "p7",
        "action": "train",
        "actor": "old",
        "model": "old",
        "version": 1,
        "until": middle,
        "since": START + timedelta(seconds=rows - 10),
    }


def search_with_plan(connection, **criteria):
    statements = []

    def record_statement(_connection, _cursor, statement, parameters, *_):
        statements.append((statement, parameters))

    sa.event.listen(connection, "before_cursor_execute", record_statement)
    entries = audit_search.search(connection, **criteria)
    sa.event.remove(connection, "before_cursor_execute", record_statement)
    explain = "EXPLAIN QUERY PLAN" if connection.dialect.name == "sqlite" else "EXPLAIN"
    statement, parameters = statements[-1]
    return entries, " ".join(
        row[-1] for row in connection.exec_driver_sql(f"{explain} {statement}", parameters)
    )


def index_for(name):
    return {
        "action": "ix_audit_administration",
        "since": "ix_audit_at",
        "until": "ix_audit_at",
    }.get(name, f"ix_audit_{name}_id")
