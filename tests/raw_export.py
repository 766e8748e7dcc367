"""A small export of raw tables, in which one table has two columns that may hold its codes."""

import io
import zipfile

import numpy as np
import polars as pl

ANCHORS = ["I11.0", "I50.9"]
ANSWER = {"orders": {"code": "drug_code"}}
OTHER_DIAGNOSES = ["E11.9", "I10", "J45.9", "N18.3", "K21.9", "M54.5"]
FAST_FIT = {"rank": 2, "max_em_steps": 1}


def raw_tables(patients=120, seed=0):
    random = np.random.default_rng(seed)
    people, visits, diagnoses, orders = [], [], [], []
    for number in range(patients):
        patient, is_case = f"P{seed}{number:04d}", number % 3 == 0
        born = f"{1940 + number % 40}-03-15"
        people.append((patient, born, "FM"[number % 2], ["north", "south"][number % 5 == 0]))
        for month in range(1, int(random.integers(3, 6))):
            visit, day = f"V{len(visits):05d}", f"2023-{month:02d}-1{seed}"
            visits.append((patient, visit, day))
            codes = [*random.choice(OTHER_DIAGNOSES, 2), random.choice(ANCHORS)]
            diagnoses += [(visit, str(code)) for code in codes[: 3 if is_case else 2]]
            drug = int(random.integers(0, 3)) + 2 * is_case
            orders.append((patient, day, f"D{drug}00", f"M{drug // 2}00", "yes" * (month == 2)))
    tables = {
        "patients": (people, ["patient_id", "birth_date", "sex", "site"]),
        "visits": (visits, ["patient_id", "visit_id", "start_date"]),
        "diagnoses": (diagnoses, ["visit_id", "icd10_code"]),
        "orders": (orders, ["patient_id", "date", "drug_code", "med_code", "held"]),
    }
    return {name: pl.DataFrame(*table, orient="row") for name, table in tables.items()}


def write_folder(folder, tables):
    folder.mkdir()
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv")
    return folder


def zipped(tables):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, table in tables.items():
            archive.writestr(f"export/{name}.csv", table.write_csv())
    return content.getvalue()
