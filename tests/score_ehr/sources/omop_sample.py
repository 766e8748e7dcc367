"""Read the OMOP sample without using any of the product's code."""

import csv
from collections import defaultdict
from datetime import date

from tests.shared_data import shared_file

OMOP_EVENTS = [
    ("CONDITION_OCCURRENCE", "condition", "condition_start_date"),
    ("DRUG_EXPOSURE", "drug", "drug_exposure_start_date"),
    ("PROCEDURE_OCCURRENCE", "procedure", "procedure_date"),
    ("VISIT_OCCURRENCE", None, "visit_start_date"),
]


def omop_table(name):
    with shared_file(f"formats/omop_cdm54/{name}.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def omop_events():
    """Return (code, day) pairs by person. A visit or an event without a concept has no code."""
    names = {
        c["concept_id"]: f"{c['vocabulary_id']}:{c['concept_code']}" for c in omop_table("CONCEPT")
    }
    events = defaultdict(list)
    for table, prefix, day in OMOP_EVENTS:
        for row in omop_table(table):
            ids = [row[f"{prefix}{kind}_concept_id"] for kind in ("", "_source") if prefix]
            concept = next((concept for concept in ids if concept != "0"), None)
            code = concept and names.get(concept, f"OMOP:{concept}")
            events[row["person_id"]].append((code, date.fromisoformat(row[day])))
    return events


def years_between(born, day):
    return day.year - born.year - ((day.month, day.day) < (born.month, born.day))
