"""Code systems under OMOP's names, however a file or a FHIR coding spells them."""

import re

VERSION_NAMES = (
    *("vocabulary_id", "vocabulary", "icd_version", "icd_type", "icd_flag", "dx_type"),
    *("code_type", "code_system", "system", "version", "flag"),
)
_HL7 = "urn:oid:2.16.840.1.113883"
_CMS = "www.cms.gov/Medicare/Coding"
_SYSTEMS = {
    "SNOMED": ("snomed.info/sct", f"{_HL7}.6.96", "SNOMEDCT", "SCT"),
    "RxNorm": ("www.nlm.nih.gov/research/umls/rxnorm", f"{_HL7}.6.88"),
    "LOINC": ("loinc.org", f"{_HL7}.6.1"),
    "CPT4": ("www.ama-assn.org/go/cpt", f"{_HL7}.6.12", "CPT"),
    "CVX": ("hl7.org/fhir/sid/cvx", f"{_HL7}.12.292"),
    "ICD10CM": ("hl7.org/fhir/sid/icd-10-cm", f"{_HL7}.6.90", "10"),
    "ICD10": ("hl7.org/fhir/sid/icd-10", f"{_HL7}.6.3"),
    "ICD9CM": ("hl7.org/fhir/sid/icd-9-cm", f"{_HL7}.6.103", f"{_HL7}.6.2", "ICD9", "9", "09"),
    "ICD10PCS": (f"{_CMS}/ICD10", f"{_HL7}.6.4"),
    "ICD9Proc": (f"{_HL7}.6.104",),
    "HCPCS": (f"{_CMS}/HCPCSReleaseCodeSets", f"{_HL7}.6.285", f"{_HL7}.6.14"),
    "NDC": ("hl7.org/fhir/sid/ndc", f"{_HL7}.6.69"),
    "ATC": ("www.whocc.no/atc", f"{_HL7}.6.73"),
}
# OMOP's standard vocabularies come first.
VOCABULARIES = tuple(_SYSTEMS)
# Many E and V codes are spelled alike in both, and mean different things.
OTHER_REVISION = {"ICD9CM": "ICD10CM", "ICD10CM": "ICD9CM"}


def _folded(system: str) -> str:
    bare = re.sub(r"^https?://|^urn:oid:|/$|(?<=/sct)/\d.*|\|.*", "", system.strip().lower())
    return re.sub(r"[-_ ]", "", bare)


_NAMES = {_folded(s): name for name, systems in _SYSTEMS.items() for s in (name, *systems)}


def vocabulary_named(system: str) -> str | None:
    return _NAMES.get(_folded(system))


def revision_named(cell: str) -> str | None:
    """The same for a table's cell, where ICD10 is seldom meant to exclude ICD-10-CM."""
    name = vocabulary_named(cell)
    return "ICD10CM" if name == "ICD10" else name


def vocabulary_of(code: str) -> str:
    return code.rpartition(":")[0]
