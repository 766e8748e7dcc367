"""Write small FHIR records, and count them as an export."""

import json

from tests.score_ehr.exports import clinic

ASTHMA, DEPRESSION = clinic.ICD
DAY = str(clinic.INDEX)


def patient(name="1", **fields):
    return {"resourceType": "Patient", "id": name, "gender": "male", "birthDate": "1980", **fields}


def to(reference):
    return {"reference": reference}


def resource(kind, name, **fields):
    return {"resourceType": kind, "id": name, "subject": to("Patient/1"), **fields}


def condition(name="c", code=ASTHMA, status="confirmed", **fields):
    usual = {"recordedDate": DAY, "verificationStatus": clinic.category(status)[0]}
    return resource("Condition", name, code=clinic.concept(code), **usual | fields)


def bundle(*entries, **fields):
    """Each entry is a resource, a pair of a fullUrl and a resource, or a whole entry."""

    def entry(given):
        if isinstance(given, tuple):
            return {"fullUrl": given[0], "resource": given[1]}
        return {"resource": given} if "resourceType" in given else given

    return {"resourceType": "Bundle", "entry": list(map(entry, entries)), **fields}


def export(folder, **documents):
    """Save each list of documents as an NDJSON file."""
    for name, lines in documents.items():
        clinic.save(folder / "export" / f"{name}.ndjson", "\n".join(map(json.dumps, lines)))
    return folder / "export"


def read(files, **documents):
    """Return an export's counts by patient, and its warnings about the FHIR data."""
    result = files.read(export(files.folder, **documents))
    about_fhir = ("incomplete_export", "unknown_persons", "uncounted_resources", "unmapped_events")
    warnings = {code: text for code, text in result.warnings.items() if code in about_fhir}
    return dict(zip(result.ids, result.counts, strict=True)), warnings


def count(model, body):
    """Return a Bundle's counts, and the text of its warnings."""
    counted = model.patient_from_bundle(body, index_date=clinic.INDEX)
    return dict(counted.counts), " ".join(warning["message"] for warning in counted.warnings)
