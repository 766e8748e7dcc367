"""The catalogue of every warning. `make generate` writes the manual's table from it."""

from model_core.diagnostics import ModelWarning, WarningType


class CohortWarning(WarningType):
    """Warnings about the files that were read, and about the patients who were scored."""

    encoding_guessed = ("data", "low", "A file is not Unicode, and was read as cp1252.")
    error_cells = (
        "data",
        "medium",
        "Cells of a workbook show an error such as #DIV/0!, and were read as blank.",
    )
    files_not_read = (
        "data",
        "medium",
        "Some files in the folder are not part of its layout, and were not read.",
    )
    copies_skipped = ("data", "low", "Files or rows that repeat earlier ones were counted once.")
    files_overlap = (
        "data",
        "medium",
        "Many rows of a file also occur in an earlier file, and were counted twice.",
    )
    two_id_columns = ("data", "medium", "A file has two columns that could be the patient id.")
    ignored_absent = ("data", "low", "A name in `ignore` matches no column.")
    unused_option = (
        "data",
        "low",
        "An option that only the service uses was passed to a local function.",
    )
    phenotype_failed = (
        "data",
        "high",
        "A phenotype of a panel could not be trained. The other phenotypes are not affected.",
    )
    slow_phenome = ("data", "low", "A phenome will take a long time, or much memory.")
    no_label_column = (
        "charts",
        "medium",
        "No column has the name given in `label`, so no labels were read.",
    )
    no_count_column = (
        "data",
        "medium",
        "A long table has unused columns and no count column, so each row counts once.",
    )
    blank_counts = ("data", "low", "Blank counts were read as zero.")
    not_a_code = ("data", "low", "A column holds row numbers or row totals, and was not counted.")
    doubtful_code_columns = (
        "data",
        "high",
        "Columns were counted as codes, although their names or values suggest ids, measurements "
        "or covariates.",
    )
    numeric_codes = (
        "data",
        "medium",
        "Codes are stored as numbers, so their leading and trailing zeros are lost.",
    )
    na_code = ("data", "low", "`NA` was counted as a code, because it may mean sodium.")
    codes_merged = (
        "data",
        "low",
        "Codes that differ only in case, spaces or a dot were counted together.",
    )
    codes_split = (
        "data",
        "low",
        "A code occurs in several vocabularies or tables, and was counted separately for each.",
    )
    vocabularies_mixed = (
        "data",
        "medium",
        "A code occurs in several vocabularies, but the code map or the model cannot tell them "
        "apart.",
    )
    undotted_codes = (
        "data",
        "medium",
        "Codes without a dot could be ICD codes or other codes. The message says how they were "
        "counted.",
    )
    absent_anchors = (
        "data",
        "medium",
        "Some of the anchors do not occur in the cohort, and were left out.",
    )
    ambiguous_anchor = (
        "data",
        "high",
        "An anchor matches codes of several vocabularies or tables, which may mean different "
        "things.",
    )
    anchor_misses_patients = (
        "data",
        "high",
        "An anchor does not select all of the patients who have its codes, or also selects "
        "other patients.",
    )
    placeholder_dates = (
        "data",
        "medium",
        "Dates such as 9999-12-31 mark an unknown date, and were read as missing.",
    )
    placeholder_values = (
        "data",
        "high",
        "Values such as 999 appear to mark missing data, or are impossible.",
    )
    lab_values_left_out = (
        "data",
        "medium",
        "Lab values were left out because they are impossible, placeholders or unreadable.",
    )
    lab_units = (
        "data",
        "high",
        "Lab values were left out because their unit cannot be converted to the model's, or "
        "because they have no unit and lie far outside the range in training.",
    )
    lab_units_kept_apart = (
        "data",
        "low",
        "A lab test comes in units that cannot be converted exactly, and each was used separately.",
    )
    extreme_lab_values = (
        "data",
        "medium",
        "Lab values lie far outside the range in training, and were used as very high or low.",
    )
    weak_lab_anchor = (
        "data",
        "low",
        "A lab anchor agrees poorly with the code anchors, so it only adjusts the scores.",
    )
    value_labels = (
        "data",
        "medium",
        "The value labels of a SAS, Stata or SPSS file are incomplete, or could be read in two "
        "ways.",
    )
    uncounted_resources = (
        "data",
        "medium",
        "FHIR resources hold coded diagnoses or drugs that were not counted.",
    )
    ids_not_shared = "data", "high", "One table has no patient id in common with the other tables."
    rare_codes = (
        "data",
        "low",
        "Codes were left out because fewer than `min_patients` patients have them.",
    )
    unmapped_codes = ("data", "medium", "The code map does not list some of the cohort's codes.")
    vocabulary_needed = (
        "data",
        "medium",
        "Some codes were not mapped, because the code map needs their ICD revision.",
    )
    code_map_unused = (
        "data",
        "medium",
        "The cohort has the code map's targets and none of its sources. The map's columns may be "
        "swapped.",
    )
    ambiguous_code_map = (
        "data",
        "medium",
        "Some codes are both a source and a target of the code map.",
    )
    code_names_unused = ("data", "low", "The file of code names matches none of the codes.")
    embeddings_unused = (
        "data",
        "medium",
        "The embeddings cover only codes that were left out as too rare.",
    )
    covariate_imputed = (
        "data",
        "medium",
        "A covariate is missing, so its mean in training was used.",
    )
    unseen_level = (
        "data",
        "medium",
        "A covariate has a level that is new or very rare, so its mean in training was used.",
    )
    rows_without_events = (
        "data",
        "medium",
        "Some rows of the patients file are not in the cohort file.",
    )
    unlisted_patients = (
        "data",
        "medium",
        "Some patients of the cohort are not in the patients file or the charts file.",
    )
    repeated_rows = (
        "data",
        "medium",
        "Some patients have several rows but there is no window, so each row counts all of their "
        "events.",
    )
    several_cohorts = (
        "data",
        "medium",
        "The patients file has several values of `cohort_definition_id`, which were read as one "
        "cohort.",
    )
    undated_events = (
        "data",
        "medium",
        "Events without a date were not counted, because counting uses a window.",
    )
    window_not_applied = (
        "data",
        "medium",
        "A wide table has no dates, so the window could not be applied.",
    )
    count_days_not_applied = (
        "data",
        "medium",
        "A wide table has no dates, so `count_days` could not be applied.",
    )
    window_not_over = (
        "data",
        "high",
        "Some windows end in the future, so their counts are too low.",
    )
    short_records = (
        "data",
        "medium",
        "Many records cover only part of their window, so their counts are too low.",
    )
    unmapped_events = (
        "data",
        "medium",
        "OMOP events without a concept, or FHIR resources without a coding, were not counted.",
    )
    unnamed_concepts = (
        "data",
        "medium",
        "Some OMOP concepts are not in the concept table, so no FHIR coding can match them.",
    )
    unknown_persons = (
        "data",
        "medium",
        "Events were left out because their patient is not in the OMOP or FHIR export.",
    )
    incomplete_export = (
        "data",
        "high",
        "The FHIR data shows that the record is incomplete, for example because it is one page of "
        "several.",
    )
    held_out_used = (
        "data",
        "medium",
        "Subjects of the MEDS split `held_out` were used in training.",
    )
    held_out_left_out = (
        "data",
        "low",
        "Subjects of the MEDS split `held_out` were left out of training.",
    )
    charts_not_found = ("charts", "medium", "Some rows of the charts file are not in the cohort.")
    labels_replaced = (
        "charts",
        "low",
        "The charts file changed labels that the cohort already had.",
    )
    reviewers_disagree = (
        "charts",
        "medium",
        "A chart has no majority answer, or Fleiss's κ is below 0.6.",
    )
    unanswered_charts = (
        "charts",
        "medium",
        "More than 20% of the charts are blank or marked unsure.",
    )
    trained_on_these_charts = (
        "charts",
        "high",
        "Many of the charts used for evaluation were also used in training.",
    )
    training_data = ("charts", "high", "The file used for evaluation is the training file.")
    few_charts_left = ("charts", "low", "Fewer charts are left to draw than were requested.")
    no_known_code = ("scoring", "high", "The model knows none of the codes in the whole file.")
    missing_anchor = (
        "scoring",
        "high",
        "An anchor does not occur in any of these patients, although its rate in training "
        "predicts five or more.",
    )
    missing_lab_values = (
        "scoring",
        "high",
        "The model relies on lab values that these patients do not have.",
    )
    drift = (
        "scoring",
        "high",
        "The patients differ clearly from the training cohort in their anchors, lab values, "
        "unknown codes or scores.",
    )
    missing_source = (
        "scoring",
        "high",
        "Training counted a kind of event, such as drugs, that these files do not have.",
    )
    unreviewed_patients = (
        "scoring",
        "high",
        "No reviewed chart is like these patients, so their scores have not been validated.",
    )
    not_eligible = (
        "scoring",
        "low",
        "A patient does not meet the model's restriction, such as `sex=female`, so their γ is 0.",
    )
    unknown_codes = ("scoring", "medium", "Codes that the model does not know were ignored.")
    absent_codes = (
        "scoring",
        "medium",
        "Some of the model's codes have no column in a wide table, and count as zero.",
    )
    empty_rows = ("scoring", "medium", "A patient has no code that the model knows.")
    unusual_patients = (
        "scoring",
        "medium",
        "A patient, or more than 1% of a cohort, is unlike the training cohort.",
    )
    covariate_derived = (
        "scoring",
        "medium",
        "A covariate was computed from the events, but in training it was obtained in a "
        "different way.",
    )
    unused_covariates = ("scoring", "low", "A request has covariates that the model does not use.")
    cut_off_not_applied = (
        "scoring",
        "medium",
        "Training counted nothing after the index date, but these events have no dates.",
    )
    cut_off_not_trained = (
        "scoring",
        "medium",
        "Events after the prediction time were not counted here, but training counted whole "
        "records.",
    )
    index_date_assumed = (
        "scoring",
        "medium",
        "A FHIR request has no index date, so the window was placed around the latest event.",
    )
    anchor_outside_window = (
        "scoring",
        "medium",
        "A FHIR Condition with an anchor code is active or is the reason for a visit, but is "
        "dated outside the window.",
    )
    unknown_vocabulary = (
        "scoring",
        "high",
        "Most diagnoses in a FHIR Bundle are in a vocabulary that the model does not know.",
    )
    problem_list_only = (
        "scoring",
        "medium",
        "The FHIR data has only problem-list Conditions, but training counted the diagnoses of "
        "each visit.",
    )
    drug_records = (
        "scoring",
        "medium",
        "The FHIR data has a different kind of medication record (orders, dispensings or "
        "administrations) from the kind that training counted.",
    )
    time_zone_unknown = (
        "scoring",
        "medium",
        "FHIR times are in UTC and `time_zone` is not set, so events may fall on the wrong day.",
    )
    count_days_before_map = (
        "scoring",
        "medium",
        "`Client.predict` cannot apply `count_days` after the service's code map, so some counts "
        "are too high.",
    )
    scoring = (
        "scoring",
        "medium",
        "`Client.predict` passes on a warning that the service gave for single patients.",
    )


CATALOGUE: tuple[WarningType, ...] = (*ModelWarning, *CohortWarning)
