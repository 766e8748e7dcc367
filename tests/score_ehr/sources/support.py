"""Small cohorts, and helpers that save them in each file format."""

import csv
import io
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import prepare_training_input

WIDE = """\
patient_id,label,age,site,008.5,250.10,RXNORM:4603
00123,1,71.5,North,0,3,1200
00124,0,45.25,Zürich,1,0,0
00125,,58,North,0,0,1
"""
COUNTS = [{"250.10": 3, "RXNORM:4603": 1200}, {"008.5": 1}, {"RXNORM:4603": 1}]


@dataclass
class ReadResult:
    """The input that training would receive."""

    ids: list
    labels: list
    counts: list
    covariates: list
    covariate_columns: list
    embeddings: dict | None
    summary: dict
    warnings: dict
    counting: object

    def content(self):
        return self.ids, self.labels, self.counts, self.covariates, self.covariate_columns


class Files:
    """Saves text or bytes under names that give no hint of the format, and reads them."""

    def __init__(self, folder):
        self.folder = folder

    def save(self, **contents):
        paths = {}
        for role, content in contents.items():
            paths[role] = content
            if isinstance(content, str | bytes):
                paths[role] = self.folder / role
                paths[role].write_bytes(content.encode() if isinstance(content, str) else content)
        return CohortFiles(**paths)

    def read(self, cohort, patients=None, embeddings=None, code_map=None, limits=None, **config):
        files = self.save(
            cohort=cohort, patients=patients, embeddings=embeddings, code_map=code_map
        )
        context = ReadContext(TrainingConfig(**config), limits or ReadLimits())
        cohort = read_cohort(files, context)
        data = prepare_training_input(cohort, files, context)
        codes, vectors = data.features.codes, None
        if data.embeddings is not None:
            pairs = zip(codes, data.embeddings.tolist(), strict=True)
            vectors = {code: vector for code, vector in pairs if vector[0] == vector[0]}
        return ReadResult(
            cohort.patient_rows.ids.to_list(),
            data.labels.tolist(),
            [
                {code: int(count) for code, count in zip(codes, row, strict=True) if count}
                for row in data.encoded.counts.toarray()
            ],
            data.encoded.covariates.tolist(),
            data.features.covariate_columns,
            vectors,
            data.summary,
            {warning["code"]: warning["message"] for warning in context.warnings},
            data.features.counting,
        )

    def refusal(self, *contents, **config):
        with pytest.raises(CohortError) as caught:
            self.read(*contents, **config)
        return caught.value


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def as_parquet(rows, **options):
    header, *body = rows
    table = pa.table([list(column) for column in zip(*body, strict=True)], names=header)
    content = io.BytesIO()
    pq.write_table(table, content, **options)
    return content.getvalue()


def as_xlsx(rows=(), at=(0, 0), **sheets):
    content = io.BytesIO()
    options = {"strings_to_formulas": False, "nan_inf_to_errors": True, "in_memory": True}
    with xlsxwriter.Workbook(content, options | {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, table in (sheets or {"Sheet1": rows}).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(table):
                sheet.write_row(at[0] + number, at[1], row)
    return content.getvalue()
