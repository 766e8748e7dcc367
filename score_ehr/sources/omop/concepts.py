"""Name OMOP concepts, and record which source concepts map to each standard concept."""

from dataclasses import dataclass

import polars as pl

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT
from score_ehr.cohort.source import EventTotals
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import Column, to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.formats import open_table
from score_ehr.sources.omop.tables import CDM_FIELD

_PAIR = ["source", "standard"]


def concept_ids(column: Column) -> pl.Series:
    return pl.Series(to_counts(column)[0]).cast(pl.Int64).cast(pl.String)


class SourceConcepts:
    """The hospital's mapping from source concepts, such as ICD codes, to standard concepts."""

    def __init__(self) -> None:
        self._patients = pl.DataFrame(schema=dict.fromkeys(["id", *_PAIR], pl.String))

    def add(self, events: pl.DataFrame) -> None:
        pairs = events.filter(pl.col("source") != pl.col("standard")).select("id", *_PAIR)
        if len(pairs):
            distinct = pl.concat([self._patients, pairs]).unique()
            self._patients = distinct.group_by(_PAIR).head(MIN_GROUP_SIZE).select("id", *_PAIR)

    def pairs(self, cohort_size: int) -> list[tuple[str, str]]:
        """Return the (source, standard) pairs, except those rare enough to identify patients."""
        min_patients = MIN_GROUP_SIZE if cohort_size >= TINY_COHORT else 1
        sizes = self._patients.group_by(_PAIR).len()
        return sizes.filter(pl.col("len") >= min_patients).select(_PAIR).sort(_PAIR).rows()


@dataclass(frozen=True)
class NamedConcepts:
    codes: dict[str, str]  # VOCABULARY:code for each concept id
    descriptions: dict[str, str]
    aliases: dict[str, list[str]]  # the standard codes that each source code was mapped to


def name_concepts(
    files: list[InputFile],
    totals: EventTotals,
    source_concepts: SourceConcepts,
    context: ReadContext,
) -> NamedConcepts:
    pairs, used = source_concepts.pairs(totals.patients), list(totals.codes)
    descriptions: dict[str, str] = {}
    wanted = pl.Series([*used, *(source for source, _ in pairs)], dtype=pl.String).implode()
    names: dict[str, str] = {}
    for file in files:
        # Athena's files are tab-separated, with bare quotation marks in concept names.
        table = open_table(file, context, quoted=file.head(1) == b'"')
        fields = ("concept_id", "vocabulary_id", "concept_code")
        concept, vocabulary, code = (table.require(name, CDM_FIELD) for name in fields)
        name_column = table.find("concept_name")
        for batch in table.batches([concept, vocabulary, code, name_column]):
            ids = concept_ids(batch.column(concept))
            qualified_codes = batch.column(vocabulary).text + ":" + batch.column(code).text
            is_wanted = ids.is_in(wanted) & qualified_codes.is_not_null()
            names.update(zip(ids.filter(is_wanted), qualified_codes.filter(is_wanted), strict=True))
            if name_column is not None:
                concept_names = zip(
                    qualified_codes.filter(is_wanted),
                    batch.column(name_column).text.filter(is_wanted),
                    strict=True,
                )
                descriptions.update((name, text) for name, text in concept_names if text)
    if unnamed := len(set(used) - names.keys()):
        context.warn(
            CohortWarning.unnamed_concepts,
            f"{unnamed:,} concepts are not in a concept table. They are named OMOP:<concept "
            "id>, which no FHIR coding will match.",
        )
    codes = {concept: names.get(concept, f"OMOP:{concept}") for concept in used}
    aliases: dict[str, list[str]] = {}
    for original, standard in pairs:
        if original in names and standard in codes:
            aliases.setdefault(names[original], []).append(codes[standard])
    return NamedConcepts(codes, descriptions, aliases)
