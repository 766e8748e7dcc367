"""Read a cohort from PostgreSQL, SQLite or DuckDB."""
