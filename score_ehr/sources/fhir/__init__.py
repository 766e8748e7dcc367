"""FHIR R4, as one patient's Bundle or as a Bulk Data export. Both are counted by the same code."""

from score_ehr.sources.fhir.source import is_fhir, read_export

__all__ = ["is_fhir", "read_export"]
