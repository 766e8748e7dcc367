"""Name OMOP concepts, and record which source concepts map to each standard concept."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain

import polars as pl

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT
from score_ehr.cohort.source import EventTotals
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.anchor_matching import AnchorMatcher, AnchorRules, anchor_stand_ins
from score_ehr.io.cells import Column, to_counts
from score_ehr.io.input_files import InputFile
from score_ehr.io.read_context import ReadContext, ReadLog
from score_ehr.io.tables.base import RowBatch
from score_ehr.io.tables.formats import open_table
from score_ehr.sources.omop.tables import CDM_FIELD
from score_ehr.vocabularies import vocabulary_of

_PAIR = ["source", "standard"]
_SEPARATOR = " "


def concept_ids(column: Column) -> pl.Series:
    return pl.Series(to_counts(column)[0]).cast(pl.Int64).cast(pl.String)


class ConceptTable:
    """One file of the concept table."""

    def __init__(self, file: InputFile, context: ReadContext) -> None:
        # Athena's files are tab-separated, with bare quotation marks in concept names.
        table = self.table = open_table(file, context, quoted=file.head(1) == b'"')
        fields = ("concept_id", "vocabulary_id", "concept_code")
        self.positions = [table.require(name, CDM_FIELD) for name in fields]
        if (name := table.find("concept_name")) is not None:
            self.positions.append(name)

    def rows(self, batch: RowBatch) -> pl.DataFrame:
        """Return each concept's id, vocabulary, code and name."""
        ids, vocabularies, codes, *names = map(batch.column, self.positions)
        rows = pl.DataFrame(
            {"id": concept_ids(ids), "vocabulary": vocabularies.text, "code": codes.text}
        )
        return rows.with_columns(name=names[0].text if names else pl.lit(None, pl.String))


def anchors_use_sources(context: ReadContext) -> bool:
    return bool(context.options.anchors) and context.counting_version >= 2


def event_concepts(events: pl.DataFrame, context: ReadContext) -> pl.Series:
    """Return each event's concept id, followed by that of its source if an anchor may need it."""
    concepts = events["standard"].fill_null(events["source"])
    if not anchors_use_sources(context):
        return concepts
    return (concepts + _SEPARATOR + events["source"]).fill_null(concepts)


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
    codes: dict[str, str]  # VOCABULARY:code for each result of `event_concepts`
    descriptions: dict[str, str]
    aliases: dict[str, list[str]]  # the standard codes that each source code was mapped to


def name_concepts(
    files: list[InputFile],
    totals: EventTotals,
    source_concepts: SourceConcepts,
    context: ReadContext,
) -> NamedConcepts:
    pairs = source_concepts.pairs(totals.patients)
    used = {key: key.partition(_SEPARATOR)[::2] for key in totals.codes}
    names, descriptions = _read_concepts(files, set(chain(*used.values(), *pairs)), context)
    standards = {concept: names.get(concept, f"OMOP:{concept}") for concept, _ in used.values()}
    events = {
        key: (standards[concept], names.get(source)) for key, (concept, source) in used.items()
    }
    anchored = _anchored_by_source(set(events.values()), context)
    codes = {
        key: source if source and (standard, source) in anchored else standard
        for key, (standard, source) in events.items()
    }
    if unnamed := len({used[key][0] for key in used if codes[key] == events[key][0]} - set(names)):
        context.warn(
            CohortWarning.unnamed_concepts,
            f"{unnamed:,} concepts are not in a concept table. They are named OMOP:<concept "
            "id>, which no FHIR coding will match.",
        )
    aliases: dict[str, list[str]] = {}
    for original, concept in pairs:
        if original in names and concept in standards:
            source, standard = names[original], standards[concept]
            if (standard, source) in anchored:
                aliases[standard] = [standard]  # see `anchor_stand_ins`
            else:
                aliases.setdefault(source, []).append(standard)
    without_source: dict[str, float] = defaultdict(float)
    for key, (standard, source_name) in events.items():
        if source_name is None:
            without_source[standard] += totals.codes[key]
    _warn_of_missing_sources(without_source, {standard for standard, _ in anchored}, context)
    return NamedConcepts(codes, descriptions, aliases)


def anchored_concept_ids(
    pairs: set[tuple[str, str]], files: list[InputFile], context: ReadContext
) -> set[tuple[str, str]]:
    """Return those (source, standard) pairs of ids that are counted under their source."""
    # The account lists the concept table when it is read again, to name all the events.
    names, _ = _read_concepts(files, set(chain(*pairs)), replace(context, log=ReadLog()))
    named = {
        (source, standard): (names.get(standard, f"OMOP:{standard}"), names.get(source))
        for source, standard in pairs
    }
    anchored = _anchored_by_source(set(named.values()), context)
    return {pair for pair, codes in named.items() if codes in anchored}


def _anchored_by_source(
    pairs: set[tuple[str, str | None]], context: ReadContext
) -> set[tuple[str, str]]:
    """Return the (standard, source) pairs whose source alone is an anchor.

    Their events are counted under the source, because other sources may have the same standard.
    """
    options, trained = context.options, context.trained
    mapped = {(standard, source) for standard, source in pairs if source and source != standard}
    targets = set(chain.from_iterable(context.code_map.values()))
    # With a code map, an anchor without a vocabulary is one of the map's targets.
    anchors = [anchor for anchor in options.anchors if ":" in anchor or not targets]
    vocabularies = {vocabulary_of(code) for pair in mapped for code in pair} - {"OMOP"}
    matcher = AnchorMatcher(
        anchors,
        AnchorRules(prefixes=sorted(vocabularies)),
        options.ignore,
        options.case_sensitive_codes,
    )
    return {
        (standard, source)
        for standard, source in mapped
        if matcher.anchors_of(source)
        and not matcher.anchors_of(standard)
        and (trained is None or trained.counting.panel_anchors or trained.is_known(source))
    }


def _warn_of_missing_sources(
    events_by_standard: dict[str, float], stand_ins: set[str], context: ReadContext
) -> None:
    if context.trained is not None:
        stand_ins = stand_ins | anchor_stand_ins(context.trained.counting.aliases)
    if missed := sorted(stand_ins & events_by_standard.keys()):
        context.warn(
            CohortWarning.anchor_misses_patients,
            f"The anchors miss {sum(events_by_standard[code] for code in missed):,.0f} events "
            "that have the same standard concept as an anchor's events, but no source concept "
            "that the concept table names. To include them, train with these anchors too: "
            f"{format_examples(missed)}.",
        )


def _read_concepts(
    files: list[InputFile], wanted_ids: set[str], context: ReadContext
) -> tuple[dict[str, str], dict[str, str]]:
    """Return VOCABULARY:code for each concept id, and the description of each such code."""
    wanted = pl.Series(list(wanted_ids), dtype=pl.String).implode()
    names: dict[str, str] = {}
    descriptions: dict[str, str] = {}
    for file in files:
        concepts = ConceptTable(file, context)
        for batch in concepts.table.batches(concepts.positions):
            rows = concepts.rows(batch).filter(pl.col("id").is_in(wanted))
            rows = rows.with_columns(code=pl.col("vocabulary") + ":" + pl.col("code"))
            names.update(rows["id", "code"].drop_nulls().rows())
            descriptions.update(rows["code", "name"].drop_nulls().rows())
    return names, descriptions
