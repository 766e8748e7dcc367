"""A simulated clinic's patients in each format. The writers use no product code."""

import gzip
import json
import random
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import FileOptions, TrainingConfig
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.predict import counted_frames, score_frames
from score_ehr.workflows.scoring_input import read_for_scoring
from score_ehr.workflows.train import train_model
from tests.score_ehr.sources.support import as_csv, as_parquet

INDEX, ZONE = date(2023, 9, 15), "America/Denver"
WINDOW = {"window_days_before": 200, "window_days_after": 0}
ANCHOR, DRUG, VACCINE = "SNOMED:195967001", "RxNorm:745679", "CVX:141"
PANEL, SYSTOLIC, DIASTOLIC = "LOINC:85354-9", "LOINC:8480-6", "LOINC:8462-4"
ICD = {ANCHOR: "ICD10CM:J45.909", "SNOMED:35489007": "ICD10CM:F32.9"}
TABLES = {
    "condition_occurrence": ("condition", "condition_start_date", list(ICD)),
    "drug_exposure": ("drug", "drug_exposure_start_date", [DRUG, VACCINE]),
    "procedure_occurrence": ("procedure", "procedure_date", ["CPT4:94010"]),
    "measurement": ("measurement", "measurement_date", [SYSTOLIC, DIASTOLIC]),
}
CODES = [code for _, _, codes in TABLES.values() for code in codes]
CONCEPTS = {code: number for number, code in enumerate([*CODES, *ICD.values()], 700)}
SYSTEMS = {
    "SNOMED": ("http://snomed.info/sct", "6.96"),
    "ICD10CM": ("http://hl7.org/fhir/sid/icd-10-cm", "6.90"),
    "RxNorm": ("http://www.nlm.nih.gov/research/umls/rxnorm", "6.88"),
    "CVX": ("http://hl7.org/fhir/sid/cvx", "12.292"),
    "CPT4": ("http://www.ama-assn.org/go/cpt", "6.12"),
    "LOINC": ("http://loinc.org", "6.1"),
}


@dataclass
class Person:
    id: int
    female: bool
    born: date
    label: int
    visits: dict  # the codes of each day

    def expected(self):
        """Return the counts and covariates in the window."""
        near = [codes for day, codes in self.visits.items() if 0 <= (INDEX - day).days <= 200]
        age = (int(f"{INDEX:%Y%m%d}") - int(f"{self.born:%Y%m%d}")) // 10_000
        counts = Counter(code for codes in near for code in codes)
        return counts, {"age": age, "female": int(self.female), "utilization": len(near)}


def people(count, seed):
    rng, found = random.Random(seed), []
    for number in range(count):
        label, visits = int(rng.random() < 0.35), {}
        for days in {rng.choice([0, 200, 30]), *rng.sample([-1, 201, *range(-40, 260, 7)], 5)}:
            chances = {ANCHOR: 0.1 + 0.6 * label, DRUG: 0.15 + 0.4 * label}
            codes = [code for code in CODES[:-2] if rng.random() < chances.get(code, 0.3)]
            codes += [SYSTOLIC, DIASTOLIC] * rng.choice([0 if codes else 1, 1, 2])
            visits[INDEX - timedelta(days)] = codes
        born = date(1940, 9, 14) + timedelta(rng.randrange(20_000))
        found.append(Person(99_998 + number, rng.random() < 0.5, born, label, visits))
    return found


def events(persons):
    return [(p, day, code) for p in persons for day, codes in p.visits.items() for code in codes]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = content.encode() if isinstance(content, str) else content
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def labels(persons, path, id_name="patient_id", demographics=False):
    rows = [[id_name, "label", "index_date", "age", "female"]]
    rows += [
        [
            p.id,
            p.label,
            INDEX,
            p.expected()[1]["age"],
            "MF"[p.female] if demographics == "letters" else int(p.female),
        ]
        for p in persons
    ]
    return save(path, as_csv(row[: 5 if demographics else 3] for row in rows))


def evening(day, in_utc):
    local = datetime.combine(day, time(19, 30), ZoneInfo(ZONE))
    return local.astimezone(UTC).strftime("%FT%TZ") if in_utc else local.isoformat()


def as_long(persons, folder, varied=frozenset()):
    def when(day):
        if "utc" in varied:
            return evening(day, True)
        return f"{day:%Y%m%d}193000" if "hl7 dates" in varied else day

    rows = [["id", "mrn", "code", "date"]]
    for key, (person, day, code) in enumerate(events(persons)):
        code = ICD.get(code, code) if "icd" in varied else code
        code = code.replace(".", "") if "undotted" in varied else code
        spelled = "1e+05" if person.id == 100_000 and "R ids" in varied else person.id
        rows.append([key, spelled, code, when(day)])
    parts = [rows[1::2], rows[2::2]] if "shards" in varied else [rows[1:]]
    for number, part in enumerate(parts):
        save(folder / "events" / f"part-{number}.csv", as_csv([rows[0], *part]))
    demographics = "letters" if "letters" in varied else True
    return CohortFiles(folder / "events", labels(persons, folder / "p.csv", "PATID", demographics))


def omop_tables(persons):
    """Return the rows of each table, starting with its header."""
    tables = {
        "person": [
            ["person_id", "gender_concept_id", "year_of_birth", "month_of_birth", "day_of_birth"]
        ],
        "concept": [["concept_id", "vocabulary_id", "concept_code", "concept_name"]],
        "visit_occurrence": [["visit_occurrence_id", "person_id", "visit_start_date"]],
    }
    tables["person"] += [
        [p.id, 8532 if p.female else 8507, *p.born.timetuple()[:3]] for p in persons
    ]
    tables["concept"] += [[n, *code.split(":"), f"Name of {n}"] for code, n in CONCEPTS.items()]
    visits = [(p.id, day) for p in persons for day in p.visits]
    tables["visit_occurrence"] += [[key, *visit] for key, visit in enumerate(visits)]
    for name, (prefix, dated, codes) in TABLES.items():
        tables[name] = [
            [
                f"{name}_id",
                "person_id",
                f"{prefix}_concept_id",
                f"{prefix}_source_concept_id",
                dated,
            ]
        ]
        tables[name] += [
            [key, person.id, CONCEPTS[code], CONCEPTS[ICD.get(code, code)], day]
            for key, (person, day, code) in enumerate(events(persons))
            if code in codes
        ]
    return tables


def as_omop(persons, folder, varied=frozenset(), without=()):
    for name, (header, *rows) in omop_tables(persons).items():
        stem = f"cdm_{name.title().replace('_', '')}" if "prefixes" in varied else name
        if name in without:
            continue
        if "shards" in varied:  # which overlap
            half = len(rows) // 2
            save(
                folder / "cdm" / stem / "year=2022" / "part-0.csv",
                as_csv([header, *rows[: half + 1]]),
            )
            save(folder / "cdm" / stem / "year=2023" / "part-0.csv", as_csv([header, *rows[half:]]))
        else:
            save(folder / "cdm" / f"{stem}.csv", as_csv([header, *rows]))
        if "copies" in varied:
            save(folder / "cdm" / f"{stem} (1).csv.gz", as_csv([header, *rows]))
    return CohortFiles(folder / "cdm", labels(persons, folder / "p.csv"))


def raw_tables(persons, varied=frozenset()):
    """Return tables as a hospital keeps them. Diagnoses and procedures are dated by their visit."""
    tables = {
        "Demographics": [["PAT_ID", "Date of Birth", "Gender", "ZIP"]],
        "encounters": [["ENC_ID", "PAT_ID", "Admit Date", "Discharge Date", "Dept"]],
        "diagnoses": [["ENC_ID", "Line", "DX_CODE", "Code System"]],
        "med_orders": [["Order No", "PAT_ID", "Ordered On", "Drug Code", "Order Status"]],
        "procedures": [["PAT_ID", "ENC_ID", "Proc Code"]],
        "lab_results": [["PAT_ID", "Collected", "LOINC", "Result Value", "Units"]],
    }
    demographics, encounters, diagnoses, orders, procedures, results = tables.values()
    for p in persons:
        sex = "MF"[p.female] if "letters" in varied else ["Male", "Female"][p.female]
        demographics.append([p.id, p.born, sex, "80203"])
        for day, codes in p.visits.items():
            visit, when = 5_000_000 + len(encounters), day
            if "utc" in varied:
                when = datetime.fromisoformat(evening(day, True))
            encounters.append([visit, p.id, when, day + timedelta(2), "Medicine"])
            for line, code in enumerate(codes, 1):
                if code in ICD:
                    code = ICD[code] if "icd" in varied else code
                    code = code.replace(".", "") if "undotted" in varied else code
                    system, bare = code.split(":")
                    cells = [bare, system] if "vocabulary column" in varied else [code, None]
                    diagnoses.append([visit, line, *cells])
                elif code in (DRUG, VACCINE):
                    orders.append([len(orders), p.id, when, code, "Completed"])
                elif code.startswith("CPT4"):
                    procedures.append([p.id, visit, code])
                else:
                    results.append([p.id, when, code, 80.5 + line, "mmHg"])
        if "unasserted" in varied:
            orders.append([len(orders), p.id, when, DRUG, "Cancelled"])
    return tables


def as_tables(persons, folder, varied=frozenset()):
    for name, (header, *rows) in raw_tables(persons, varied).items():
        parts = {"_1": rows[::2], "_2": rows[1::2]} if "shards" in varied else {"": rows}
        for suffix, part in parts.items():
            save(folder / "export" / f"{name}{suffix}.csv", as_csv([header, *part]))
            if "copies" in varied:
                save(folder / "export" / "old" / f"{name}{suffix}.csv.gz", as_csv([header, *part]))
    return CohortFiles(folder / "export", labels(persons, folder / "p.csv"))


# The same events as `raw_tables` holds, selected with joins and filters.
QUERIES = {
    "people": 'SELECT "PAT_ID" AS mrn, "Date of Birth" AS dob, "Gender" AS sex FROM "Demographics"',
    "visits": 'SELECT "ENC_ID" AS visit_id, "PAT_ID" AS mrn, "Admit Date" FROM encounters;',
    "problems": """SELECT "PAT_ID" AS mrn, "Admit Date" AS noted,
        coalesce("Code System" || ':', '') || "DX_CODE" AS code
        FROM diagnoses JOIN encounters USING ("ENC_ID") -- dated by the visit""",
    "drugs": """SELECT "PAT_ID" AS mrn, "Ordered On", "Drug Code" FROM med_orders
        WHERE "Order Status" NOT LIKE 'Cancel%'""",
    "tests": """SELECT "PAT_ID" AS mrn, "Collected" AS done, "LOINC" AS code
        FROM lab_results UNION ALL SELECT p."PAT_ID", "Admit Date", "Proc Code"
        FROM procedures p JOIN encounters USING ("ENC_ID")""",
}
QUERY_SOURCES = {name: {"query": query} for name, query in QUERIES.items()}


def as_meds(persons, folder, varied=frozenset()):
    splits = (
        {"train": persons[::2], "tuning": persons[1::2]}
        if "shards" in varied
        else {"train": persons}
    )
    for split, some in splits.items():
        rows = [["subject_id", "time", "code"]]
        rows += [[p.id, None, "GENDER//" + "MF"[p.female]] for p in some]
        rows += [[p.id, datetime.combine(p.born, time()), "MEDS_BIRTH"] for p in some]
        rows += [[p.id, datetime.combine(day, time(9)), code] for p, day, code in events(some)]
        save(folder / "meds" / "data" / split / "0.parquet", as_parquet(rows))
        if "copies" in varied:
            save(
                folder / "meds" / "data" / split / "0 copy.parquet",
                as_parquet(rows, compression="gzip"),
            )
        rows = [["subject_id", "prediction_time", "boolean_value"]]
        rows += [[p.id, datetime.combine(INDEX, time(9)), bool(p.label)] for p in some]
        save(folder / "meds" / "labels" / split / "0.parquet", as_parquet(rows))
    return CohortFiles(folder / "meds")


def concept(*codes, oids=False):
    parts = [code.split(":") for code in codes]
    return {
        "coding": [
            {
                "system": f"urn:oid:2.16.840.1.113883.{SYSTEMS[v][1]}" if oids else SYSTEMS[v][0],
                "code": c,
            }
            for v, c in parts
        ]
    }


def category(name):
    return [{"coding": [{"code": name}]}]


def resources(person, varied=frozenset()):
    own = {"resourceType": "Patient", "id": str(person.id), "birthDate": str(person.born)}
    found = [own | {"gender": "female" if person.female else "male"}]
    subject = {"reference": f"Patient/{person.id}"}
    if "merged" in varied:
        subject = {"reference": f"https://ehr.example/Patient/old{person.id}"}
        found[0]["link"] = [{"other": subject, "type": "replaces"}]

    def add(kind, **fields):
        owner = "patient" if kind == "Immunization" else "subject"
        found.append(
            {"resourceType": kind, "id": f"{person.id}-{len(found)}", owner: subject, **fields}
        )
        return {"reference": f"{kind}/{found[-1]['id']}"}

    def coded(*codes):
        return concept(*codes, oids="oids" in varied)

    for day, codes in person.visits.items():
        when = evening(day, "utc" in varied)
        visit = add("Encounter", status="finished", period={"start": when})
        for code in codes:
            if code in ICD:
                dated = {"onsetDateTime": "2011"} if "onset" in varied else {"recordedDate": when}
                spelled = ICD[code] if "icd" in varied else code
                spelled = spelled.replace(".", "") if "undotted" in varied else spelled
                add(
                    "Condition",
                    code=coded(spelled),
                    encounter=visit,
                    category=category("encounter-diagnosis"),
                    **dated,
                )
                if "problem list" in varied:
                    add(
                        "Condition",
                        code=coded(code),
                        recordedDate=when,
                        category=category("problem-list-item"),
                    )
            elif code == DRUG:
                drug = {"medicationCodeableConcept": coded(code)}
                if "references" in varied:
                    drug = {"medicationReference": add("Medication", code=coded(code))}
                add("MedicationRequest", status="active", intent="order", authoredOn=when, **drug)
                if "fills" in varied:
                    add(
                        "MedicationDispense",
                        status="completed",
                        whenHandedOver=str(day + timedelta(2)),
                        **drug,
                    )
            elif code == VACCINE:
                add(
                    "Immunization",
                    status="completed",
                    vaccineCode=coded(code),
                    occurrenceDateTime=when,
                )
            elif code.startswith("CPT4"):
                add("Procedure", status="completed", code=coded(code), encounter=visit)
            elif "components" not in varied:
                add("Observation", status="final", code=coded(code), effectiveDateTime=when)
            elif code == SYSTOLIC:
                parts = [{"code": coded(part)} for part in (SYSTOLIC, DIASTOLIC)]
                add("Observation", code=coded(PANEL), component=parts, effectiveDateTime=when)
    if "unasserted" in varied:
        when = str(INDEX - timedelta(3))
        add(
            "Condition",
            code=coded(ANCHOR),
            recordedDate=when,
            verificationStatus=category("differential")[0],
        )
        add("Observation", code=coded(ANCHOR), effectiveDateTime=when, valueBoolean=False)
        add("Observation", code=coded(SYSTOLIC), effectiveDateTime=when, status="registered")
        add(
            "MedicationRequest",
            medicationCodeableConcept=coded(DRUG),
            authoredOn=when,
            intent="proposal",
        )
    return found + found[1:3] * ("copies" in varied)


def bundle(found, **fields):
    return {"resourceType": "Bundle", "entry": [{"resource": each} for each in found], **fields}


def as_bundle(person, varied=frozenset()):
    found = resources(person, varied)
    return bundle([bundle(found[::2]), bundle(found[1::2])] if "nested" in varied else found)


def as_ndjson(persons, folder, varied=frozenset()):
    everything = [each for person in persons for each in resources(person, varied)]
    for kind in {each["resourceType"] for each in everything}:
        lines = [json.dumps(each) + "\n" for each in everything if each["resourceType"] == kind]
        for number, part in enumerate([lines[::2], lines[1::2]] if "shards" in varied else [lines]):
            save(folder / "bulk" / f"{kind}.{number}.ndjson{'.gz' * number}", "".join(part))
    return CohortFiles(folder / "bulk", labels(persons, folder / "p.csv"))


WRITERS = {
    "long": as_long,
    "tables": as_tables,
    "omop": as_omop,
    "meds": as_meds,
    "fhir": as_ndjson,
}


def train(layout, folder, varied=(), without=(), **options):
    write = WRITERS[layout]
    files = write(people(80, seed=1), folder, frozenset(varied), *[without] * bool(without))
    usual = {
        "covariates": ["age", "female"],
        "log_covariates": ["utilization"],
        "anchors": [ANCHOR],
        "lab_values": False,  # only the raw tables have values here; tests/score_ehr/labs has more
    }
    config = TrainingConfig(**{**usual, **WINDOW, "rank": 2, "max_em_steps": 0, **options})
    return PhenotypeModel.from_bytes(train_model(files, config, threads=1).to_bytes())


def scored(model, files, **options):
    """Return the counts, covariates and γ by patient id, and the warnings."""
    data = read_for_scoring(model, files, FileOptions(**options))
    (scores,) = score_frames(data)
    (used,) = counted_frames(data)
    found = {
        patient: ({}, {}, gamma)
        for patient, gamma in zip(scores.to_series(), scores["gamma"], strict=True)
    }
    for patient, *_, kind, name, value in used.rows():
        if kind != "window":
            found[patient][kind == "covariate"][name] = None if value is None else float(value)
    return found, {note["code"]: note["message"] for note in data.context.warnings}


def score_bundle(model, body, index_date=INDEX, **options):
    patient = model.patient_from_bundle(body, index_date=index_date, **options)
    return model.score_patients([patient])[0]
