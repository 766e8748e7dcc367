"""A folder or zip of raw tables: patients, visits, and any number of tables of events."""

from score_ehr.sources.tables.source import TablesSource

__all__ = ["TablesSource"]
