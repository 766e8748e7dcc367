"""OMOP CDM tables. A concept is named VOCABULARY:code, as a FHIR coding is."""

from score_ehr.sources.omop.source import read_omop
from score_ehr.sources.omop.tables import is_omop

__all__ = ["is_omop", "read_omop"]
