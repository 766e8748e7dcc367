"""Decide how each table is read: as the caller says, as in training, or as detected."""

from collections.abc import Mapping

from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.io.read_context import ReadContext, TableDescription
from score_ehr.io.tables.base import Table
from score_ehr.io.tables.folders import table_name
from score_ehr.sources.tables.code_columns import matching_columns, prefix_for, sampled_columns
from score_ehr.sources.tables.detection import DetectedTable
from score_ehr.sources.tables.sample import TableSample
from score_ehr.sources.tables.value_columns import with_value_columns
from score_ehr.spelling import fold_column
from score_ehr.table_mapping import SINGLE_TABLE, UNDECIDED, TableMapping


def choose_mappings(
    samples: list[TableSample],
    detected: Mapping[str, DetectedTable],
    context: ReadContext,
    remembered: Mapping[str, TableMapping],
) -> dict[str, TableMapping]:
    """Record each table's mapping in the log, and raise an error if one is still undecided."""
    corrections = _corrections_by_table(samples, context)
    mappings = {}
    for sample in samples:
        mapping = remembered.get(sample.name) or detected[sample.name].mapping
        if correction := corrections.get(sample.name):
            mapping = _corrected(mapping, correction, sample)
        mappings[sample.name] = mapping = with_value_columns(mapping, sample, correction)
        undecided = [field for field, value in mapping.as_dict().items() if value == UNDECIDED]
        candidates = detected[sample.name].candidates
        context.log.tables[sample.name] = TableDescription(
            name=sample.name,
            columns=[column for column in sample.table.header if column],
            mapping=mapping.as_dict(),
            questions={
                field: candidates.get(field, sample.columns)
                for field in undecided
                if mapping.role != "ignore"
            },
        )
    for name in mappings:
        for field_name, columns in context.log.tables[name]["questions"].items():
            raise CohortError(
                f"Table {quote(name)}: it is not clear which column is its `{field_name}`. It "
                f"could be {format_examples(columns, 12)}. Set it in `sources`, or set the "
                "table's `role` to 'ignore'. `inspect --write-sources` writes a file to start "
                "from.",
                "config.sources",
            )
    return mappings


def _corrected(
    mapping: TableMapping, correction: TableMapping, sample: TableSample
) -> TableMapping:
    """Apply a correction. Code columns that it names without a prefix get the detected one."""
    mapping = mapping.amended_by(correction)
    if not correction.code or correction.prefix is not None or sample.name == SINGLE_TABLE:
        return mapping
    groups = [sampled_columns(entry, sample) for entry, _ in mapping.code_entries]
    prefixes = [prefix_for(sample, columns) if columns else "" for columns in groups]
    return mapping.model_copy(update={"prefix": prefixes[0] if len(prefixes) == 1 else prefixes})


def has_columns_of(table: Table, mapping: TableMapping) -> bool:
    """Whether the table has every column that determines the mapping's counts."""
    needed = mapping.model_dump(
        include={"id", "visit", "date", "count", "vocabulary", "description"}
    )
    names = [*filter(None, needed.values()), *mapping.exclude]
    return all(table.find(name) is not None for name in names) and all(
        table.find(entry) is not None or matching_columns(entry, table.header)
        for entry, _ in mapping.code_entries
    )


def _corrections_by_table(
    samples: list[TableSample], context: ReadContext
) -> dict[str, TableMapping]:
    names = {fold_column(sample.name): sample.name for sample in samples}
    # A table of training that is missing at scoring gets a warning instead of an error.
    in_training = set(map(fold_column, context.trained.counting.tables if context.trained else ()))
    corrections = {}
    for name, mapping in (context.options.sources or {}).items():
        table = names.get(fold_column(name)) or names.get(fold_column(table_name(name)))
        if table is not None:
            corrections[table] = mapping
        elif mapping.role != "ignore" and fold_column(table_name(name)) not in in_training:
            raise CohortError(
                f"`sources` describes a table {quote(name)}, but the cohort has only "
                f"{format_examples(names.values(), 20)}.",
                "config.sources",
            )
    return corrections


def remembered_mappings(
    samples: list[TableSample], context: ReadContext
) -> dict[str, TableMapping]:
    """Training's mapping for each table that has its columns, even if the file was renamed."""
    trained = dict(context.trained.counting.tables) if context.trained else {}
    by_name = {fold_column(name): name for name in trained}
    remembered = {}
    for sample in samples:
        name = by_name.get(fold_column(sample.name))
        if name and (trained[name].role == "ignore" or has_columns_of(sample.table, trained[name])):
            remembered[sample.name] = trained.pop(name)
    for sample in (sample for sample in samples if sample.name not in remembered):
        fitting = [
            n for n, m in trained.items() if m.role != "ignore" and has_columns_of(sample.table, m)
        ]
        if fitting:
            # Prefer a table whose name is part of the new name, and then the most specific one.
            name = max(
                fitting,
                key=lambda n: (
                    fold_column(n) in fold_column(sample.name),
                    len(trained[n].as_dict()),
                ),
            )
            if trained[name].code or fold_column(name) in fold_column(sample.name):
                remembered[sample.name] = trained.pop(name)
    return remembered
