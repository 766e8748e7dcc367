"""OMOP CDM tables. A concept is named VOCABULARY:code, as a FHIR coding is."""

from score_ehr.cohort.omop.events import read_omop
from score_ehr.cohort.omop.files import is_omop

__all__ = ["is_omop", "read_omop"]
