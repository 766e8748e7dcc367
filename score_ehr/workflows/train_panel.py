"""Train the models of many phenotypes from one reading of a cohort and one label-free fit."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from model_core.parallel import map_in_threads
from score_ehr.errors import CohortError, LimitError, format_examples, quote
from score_ehr.features.code_lookup import CodeMap
from score_ehr.features.code_names import find_code_names
from score_ehr.features.selection import SelectedFeatures
from score_ehr.features.shared import CodeCensus, select_shared_features
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.definitions import LIST_FIELDS, MAX_PHENOTYPES, ROLE, SINGLE_FIELDS, Definitions
from score_ehr.io.option_errors import first_cause
from score_ehr.io.read_context import ReadContext, ReadLog
from score_ehr.options import SERVICE_OPTIONS, FileOptions, ThresholdOptions, TrainingConfig
from score_ehr.persistence.lineage import lineage_of
from score_ehr.persistence.shared_part import SharedPart
from score_ehr.progress import Progress, ProgressMeter
from score_ehr.scoring.panel import PanelModel
from score_ehr.scoring.phenotype_model import PhenotypeModel
from score_ehr.workflows.input_errors import as_cohort_errors
from score_ehr.workflows.read_cohort import count_files, for_phenotype, with_labels
from score_ehr.workflows.scoring_input import reject_model_inputs
from score_ehr.workflows.train import fit_model, new_estimator
from score_ehr.workflows.training_input import (
    CohortSurvey,
    prepare_training_input,
    read_code_embeddings,
    value_arguments,
)

_READ, FITTED = 0.15, 0.4  # the shares of the progress
# These would give every phenotype the same meaning.
_ONLY_IN_DEFINITIONS = ("anchors", "label", "levels", "prevalence")


def train_panel_model(
    files: CohortFiles,
    config: TrainingConfig,
    definitions: Definitions,
    *,
    shared: SharedPart | None = None,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    progress: Progress | None = None,
    threads: int | None = None,
    dask_scheduler: str | None = None,
) -> PanelModel:
    """Train a model for each definition. One that cannot be trained is listed in `failures`.

    With `shared`, the models are built on that stored fit, and `config` must be made from its own
    by `config_for_adding`.
    """
    check_panel_size(len(definitions))
    check_shared_options(config)
    if shared is not None:
        reject_model_inputs(files)
    configs, failures = member_configs(config, definitions)
    if not configs:
        raise all_failed(failures)
    labelled = {name: configs[name] for name in configs if definitions[name].get("label")}
    meter = ProgressMeter(progress)
    trainer = PanelTrainer(
        files, config, configs.values(), labelled.values(), shared, limits, meter
    )
    shared = shared or trainer.fit_shared_part(threads, dask_scheduler)
    on_done = meter.stage("Fitting the phenotypes", FITTED, 1)
    members, failed = trainer.train_all(shared, configs, labelled, threads, on_done)
    if not members:
        raise all_failed(failures | failed)
    return PanelModel(shared, members, failures | failed)


class PanelTrainer:
    """A cohort that has been read once, from which any number of models can be trained."""

    def __init__(
        self,
        files: CohortFiles,
        config: TrainingConfig,
        members: Iterable[TrainingConfig],
        labelled: Iterable[TrainingConfig],
        shared: SharedPart | None,
        limits: ReadLimits,
        meter: ProgressMeter,
        code_map: CodeMap | None = None,
    ) -> None:
        """A `code_map` is used in place of the one in `files`."""
        self._files, self._config, self._meter = files, config, meter
        self._label_columns = {
            member.label: member.model_dump(include={"levels", "case_values", "control_values"})
            for member in labelled
        }
        earlier = shared.features.counting.panel_anchors if shared else []
        anchors = list(
            dict.fromkeys([*earlier, *(a for member in members for a in member.anchors)])
        )
        # Some sources name their events by the anchors, so all of them are given.
        self.context = context = ReadContext(
            config.model_copy(update={"anchors": anchors}),
            limits,
            # With at least one name, no column is parsed as the label of a single phenotype.
            label_columns=self._label_columns or {config.label: {}},
            code_map=shared.features.code_map if shared else code_map or {},
            progress=meter.stage("Reading the cohort", 0, _READ),
        )
        counted = count_files(replace(files, code_map=None) if code_map else files, context)
        if counted.cohort.layout == "omop":
            counting = counted.cohort.counting.model_copy(update={"panel_anchors": anchors})
            counted = replace(counted, cohort=replace(counted.cohort, counting=counting))
        self._counted, self._lineage = counted, lineage_of(files, config)
        unlabelled = replace(context, labels="unread")
        self.cohort = with_labels(for_phenotype(counted, unlabelled), unlabelled)
        census = CodeCensus(self.cohort, context)
        present = [code for code, patients in census.patients.items() if patients]
        names = find_code_names(present, files.code_names, self.cohort, context)
        if shared is None:
            self.survey = CohortSurvey(census, select_shared_features(census, context), names)
        else:
            _require_similar_codes(census, shared)
            self.survey = CohortSurvey(census, shared.features, names | shared.names)

    def fit_shared_part(self, threads: int | None, dask_scheduler: str | None) -> SharedPart:
        context, survey = self.context, self.survey
        features = survey.shared.without_anchors(self._config)
        if not features.codes:
            raise survey.census.no_common_code()
        encoded = features.encode_cohort(self.cohort, context)
        self.survey = replace(survey, encoded=(features, encoded))
        rare = sorted(survey.census.patients.keys() - set(features.codes))
        embeddings = read_code_embeddings(
            self._files, SelectedFeatures(features, [], rare), context
        )
        score = new_estimator(self._config, threads, dask_scheduler)
        score.set_params(embeddings=embeddings, **value_arguments(features))
        on_progress = self._meter.stage("Fitting the model without labels", _READ, FITTED)
        with as_cohort_errors():
            fit = score.fit_label_free(
                encoded.counts,
                encoded.covariates,
                groups=self.cohort.patient_rows.groups(),
                progress=lambda _, done: on_progress(done),
            )
        names = {code: survey.names[code] for code in features.codes if code in survey.names}
        return SharedPart(self._config, survey.shared, names, fit)

    def train_all(
        self,
        shared: SharedPart,
        configs: Mapping[str, TrainingConfig],
        labelled: Collection[str],
        threads: int | None,
        on_done: Callable[[float], None],
    ) -> tuple[dict[str, PhenotypeModel], dict[str, str]]:
        """Return the members that could be trained, and the fault of each other."""
        finished = []

        def train(name: str) -> PhenotypeModel | str:
            try:
                return self.train(shared, configs[name], name in labelled)
            except LimitError:
                raise
            except CohortError as error:
                return error.message
            finally:
                finished.append(name)
                on_done(len(finished) / len(configs))

        results = dict(zip(configs, map_in_threads(train, list(configs), threads), strict=True))
        return (
            {name: r for name, r in results.items() if isinstance(r, PhenotypeModel)},
            {name: r for name, r in results.items() if isinstance(r, str)},
        )

    def train(self, shared: SharedPart, config: TrainingConfig, has_labels: bool) -> PhenotypeModel:
        """Train one member. Its report also has the warnings about the files."""
        # At scoring, the other label columns must not be taken for unknown codes.
        other_labels = [
            name
            for name in self._label_columns
            if name != config.label and name not in self.survey.census.patients
        ]
        config = config.model_copy(update={"ignore": [*config.ignore, *other_labels]})
        context = ReadContext(
            config,
            self.context.limits,
            "required" if has_labels else "unread",
            log=ReadLog(warnings=self.context.warnings),
        )
        cohort = (
            with_labels(for_phenotype(self._counted, context), context)
            if has_labels
            else self.cohort
        )
        files = replace(self._files, embeddings=None)  # they have shaped the shared part
        data = prepare_training_input(cohort, files, context, self.survey)
        lineage = self._lineage.copy()
        lineage["config"] = config.model_dump(mode="json")
        score = new_estimator(config, threads=1)
        return fit_model(score, data, config, lineage, context, shared=shared)


def config_for_adding(
    shared: SharedPart, files: FileOptions, ignore: Iterable[str] = ()
) -> TrainingConfig:
    """Return the panel's options, with those that say how to read new files.

    `ignore` are further columns that are not codes, such as the labels of the earlier members.
    """
    changes = {name: getattr(files, name) for name in sorted(files.model_fields_set)}
    for name in changes.keys() - {*FileOptions.model_fields, *SERVICE_OPTIONS}:
        if changes[name] != getattr(shared.config, name):
            message = f"`{name}` cannot differ from the panel's when phenotypes are added to it."
            raise CohortError(message, f"config.{name}")
    changes["ignore"] = list(dict.fromkeys([*shared.config.ignore, *files.ignore, *ignore]))
    return shared.config.model_copy(update=changes)


def check_panel_size(n_phenotypes: int) -> None:
    if not 0 < n_phenotypes <= MAX_PHENOTYPES:
        raise CohortError(f"A panel needs between 1 and {MAX_PHENOTYPES:,} phenotypes.", ROLE)


def check_shared_options(config: TrainingConfig) -> None:
    if config.method != "guarded":
        raise CohortError("Only the method `guarded` can train a panel.", "config.method")
    for name in config.model_dump(exclude_defaults=True).keys() & _ONLY_IN_DEFINITIONS:
        message = f"In a panel, `{name}` belongs in the definition of each phenotype."
        raise CohortError(message, f"config.{name}")


def member_configs(
    config: TrainingConfig, definitions: Definitions
) -> tuple[dict[str, TrainingConfig], dict[str, str]]:
    """Return the options of each valid definition, and the fault of each other."""
    configs: dict[str, TrainingConfig] = {}
    failures, model_names = {}, set()
    for name, definition in definitions.items():
        try:
            member = _member_config(config, name, definition)
            if member.model.lower() in model_names:
                raise CohortError(f"Another phenotype's model is also named {quote(member.model)}.")
            configs[name] = member
            model_names.add(member.model.lower())
        except CohortError as error:
            failures[name] = error.message
    return configs, failures


def _member_config(
    config: TrainingConfig, name: str, definition: Mapping[str, Any]
) -> TrainingConfig:
    fields = LIST_FIELDS.keys() | SINGLE_FIELDS.keys()
    if (
        not isinstance(name, str)
        or not name.strip()
        or name in ("patient_id", "index_date", config.id)
    ):
        raise CohortError("Its name must be text, and must differ from the id and date columns.")
    if not isinstance(definition, Mapping) or not definition.keys() <= fields:
        raise CohortError(
            f"A definition is a dict that may have only: {', '.join(sorted(fields))}."
        )
    own = {
        field: [value] if field in LIST_FIELDS and isinstance(value, str) else value
        for field, value in definition.items()
        if value is not None
    }
    if not (own.get("anchors") or own.get("label")):
        raise CohortError("It has no `anchors` and no `label`.")
    inherited = {field: getattr(config, field) for field in config.model_fields_set}
    if own.keys() & ThresholdOptions.model_fields.keys():
        inherited |= dict.fromkeys(ThresholdOptions.model_fields)
    if config.restrict and "restrict" in own:
        own["restrict"] = [*config.restrict, *own["restrict"]]
    # The label column of an earlier member may be used again.
    inherited["ignore"] = [column for column in config.ignore if column != own.get("label")]
    try:
        return TrainingConfig(**inherited | own | {"model": model_name(name)})
    except ValidationError as error:
        location = "".join(f"{part}: " for part in error.errors()[0]["loc"][:1])
        raise CohortError(f"{location}{first_cause(error)}.") from None


def model_name(phenotype: str) -> str:
    """Return the name as a service accepts it: `Heart failure` becomes `Heart-failure`."""
    return re.sub(r"[^A-Za-z0-9._-]+", "-", phenotype).strip("-._")[:64] or "phenotype"


def _require_similar_codes(census: CodeCensus, shared: SharedPart) -> None:
    present = sum(bool(census.patients.get(code)) for code in shared.features.codes)
    if 2 * present < len(shared.features.codes):
        raise CohortError(
            f"The cohort has only {present:,} of the panel's {len(shared.features.codes):,} codes. "
            "Add phenotypes with the cohort that the panel was trained on, or train a new panel.",
            "cohort",
        )


def all_failed(failures: Mapping[str, str]) -> CohortError:
    name, reason = next(iter(failures.items()))
    others = f" The others are {format_examples(list(failures)[1:])}." if len(failures) > 1 else ""
    return CohortError(f"No phenotype could be trained. {quote(name)}: {reason}{others}", ROLE)
