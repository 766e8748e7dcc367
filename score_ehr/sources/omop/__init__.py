"""OMOP CDM tables. A concept is named VOCABULARY:code, like a FHIR coding."""

from score_ehr.sources.omop.source import OmopSource

__all__ = ["OmopSource"]
