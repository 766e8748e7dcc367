"""Concepts by name, and the source concepts that stand for each standard one."""

from dataclasses import dataclass

import polars as pl

from model_core.datatypes import SMALLEST_GROUP, TINY_COHORT
from score_ehr.cohort.source import EventTotals
from score_ehr.diagnostics import CohortWarning
from score_ehr.io.cells import Column, to_counts
from score_ehr.io.context import ReadContext
from score_ehr.io.input_files import InputFile
from score_ehr.io.tables.formats import open_table
from score_ehr.sources.omop.tables import A_FIELD

_PAIR = ["source", "standard"]


def concept_ids(column: Column) -> pl.Series:
    return pl.Series(to_counts(column)[0]).cast(pl.Int64).cast(pl.String)


class SourceConcepts:
    """How the hospital's own mapping took each source concept, such as an ICD code."""

    def __init__(self) -> None:
        self._patients = pl.DataFrame(schema=dict.fromkeys(["id", *_PAIR], pl.String))

    def add(self, events: pl.DataFrame) -> None:
        pairs = events.filter(pl.col("source") != pl.col("standard")).select("id", *_PAIR)
        if len(pairs):
            distinct = pl.concat([self._patients, pairs]).unique()
            self._patients = distinct.group_by(_PAIR).head(SMALLEST_GROUP).select("id", *_PAIR)

    def pairs(self, cohort_size: int) -> list[tuple[str, str]]:
        """Without those of so few patients that the model would give them away."""
        least = SMALLEST_GROUP if cohort_size >= TINY_COHORT else 1
        sizes = self._patients.group_by(_PAIR).len()
        return sizes.filter(pl.col("len") >= least).select(_PAIR).sort(_PAIR).rows()


@dataclass(frozen=True)
class NamedConcepts:
    codes: dict[str, str]  # VOCABULARY:code for each concept id
    descriptions: dict[str, str]
    aliases: dict[str, list[str]]  # the standard codes that each source code was mapped to


def name_concepts(
    sources: list[InputFile], totals: EventTotals, mapped: SourceConcepts, context: ReadContext
) -> NamedConcepts:
    pairs, used = mapped.pairs(totals.patients), list(totals.codes)
    descriptions: dict[str, str] = {}
    wanted = pl.Series([*used, *(source for source, _ in pairs)], dtype=pl.String).implode()
    names: dict[str, str] = {}
    for source in sources:
        # Athena's files are tab-separated, with bare quotation marks in concept names.
        table = open_table(source, context, quoted=source.head(1) == b'"')
        fields = ("concept_id", "vocabulary_id", "concept_code")
        concept, vocabulary, code = (table.require(name, A_FIELD) for name in fields)
        title = table.find("concept_name")
        for batch in table.batches([concept, vocabulary, code, title]):
            ids = concept_ids(batch.column(concept))
            spelled = batch.column(vocabulary).text + ":" + batch.column(code).text
            found = ids.is_in(wanted) & spelled.is_not_null()
            names.update(zip(ids.filter(found), spelled.filter(found), strict=True))
            if title is not None:
                titles = zip(
                    spelled.filter(found), batch.column(title).text.filter(found), strict=True
                )
                descriptions.update((name, text) for name, text in titles if text)
    if unnamed := len(set(used) - names.keys()):
        context.warn(
            CohortWarning.unnamed_concepts,
            f"{unnamed:,} concepts are not in a concept table. They are named OMOP:<concept id>, "
            "which no FHIR coding will match.",
        )
    codes = {concept: names.get(concept, f"OMOP:{concept}") for concept in used}
    aliases: dict[str, list[str]] = {}
    for original, standard in pairs:
        if original in names and standard in codes:
            aliases.setdefault(names[original], []).append(codes[standard])
    return NamedConcepts(codes, descriptions, aliases)
