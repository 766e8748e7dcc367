"""A wide table: a row for each patient or visit, a column for each code."""

from score_ehr.sources.wide.source import WideSource

__all__ = ["WideSource"]
