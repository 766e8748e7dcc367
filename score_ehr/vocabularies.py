"""Translate the name, URL or OID of a code system to OMOP's name for that vocabulary."""

import re

# The usual names of a column that gives each code's vocabulary or ICD revision.
VOCABULARY_COLUMN_NAMES = (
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
# Many E and V codes have the same spelling in both revisions, but different meanings.
OTHER_REVISION = {"ICD9CM": "ICD10CM", "ICD10CM": "ICD9CM"}


def _normalize(system: str) -> str:
    """Remove the scheme, any edition or version, and differences in case and separators."""
    bare = re.sub(r"^https?://|^urn:oid:|/$|(?<=/sct)/\d.*|\|.*", "", system.strip().lower())
    return re.sub(r"[-_ ]", "", bare)


_VOCABULARY_BY_ALIAS = {
    _normalize(alias): name for name, aliases in _SYSTEMS.items() for alias in (name, *aliases)
}


def parse_vocabulary(system: str) -> str | None:
    """Return OMOP's name for a code system, or None if the system is unknown."""
    return _VOCABULARY_BY_ALIAS.get(_normalize(system))


def parse_vocabulary_cell(cell: str) -> str | None:
    """Return OMOP's name for the system in a table's cell. There, ICD10 usually means ICD-10-CM."""
    name = parse_vocabulary(cell)
    return "ICD10CM" if name == "ICD10" else name


def vocabulary_of(code: str) -> str:
    """Return the prefix of a code such as `LOINC:4548-4`, or an empty string if it has none."""
    return code.rpartition(":")[0]


# The generic prefix of each vocabulary that has only one kind of code.
KIND_OF_VOCABULARY = {
    **dict.fromkeys(("ICD9CM", "ICD10CM", "ICD10"), "DX"),
    **dict.fromkeys(("RxNorm", "NDC", "ATC", "CVX"), "RX"),
    **dict.fromkeys(("CPT4", "HCPCS", "ICD9Proc", "ICD10PCS"), "PX"),
    "LOINC": "LAB",
}


def kind_of(prefix: str) -> str:
    """Return the generic prefix of a vocabulary. Any other prefix is its own kind."""
    return KIND_OF_VOCABULARY.get(prefix, prefix)
