"""A long table: one row for each event, or for each patient and code with a count."""

from score_ehr.sources.long.source import LongSource

__all__ = ["LongSource"]
