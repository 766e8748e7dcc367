"""FHIR R4, as a Bulk Data export or as one patient's Bundle. Both are counted by the same rules."""

from score_ehr.sources.fhir.source import FhirSource

__all__ = ["FhirSource"]
