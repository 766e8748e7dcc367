"""The options of a training job that may train a panel."""

from typing import Any, Self

from pydantic import Field, model_validator

from score_ehr.io.definitions import MAX_PHENOTYPES
from score_ehr.options import MODEL_NAME_PATTERN, TrainingConfig


class TrainOptions(TrainingConfig):
    """How to read the cohort and fit the model or, with `phenotypes`, the models of a panel."""

    # Each definition is checked in the job, so that an invalid one fails alone.
    phenotypes: dict[str, Any] | None = Field(
        None,
        min_length=1,
        max_length=MAX_PHENOTYPES,
        description="The definition of each phenotype of a panel, by name, such as "
        '{"asthma": {"anchors": ["J45*"]}}. Each becomes a version of the model with its name.',
    )
    add_to: str | None = Field(
        None,
        pattern=MODEL_NAME_PATTERN,
        description="A model that is a member of a panel. The phenotypes are trained on that "
        "panel's label-free fit, with its options.",
    )
    add_to_version: int | None = Field(
        None,
        ge=1,
        lt=2**63,
        description="The version of `add_to`. Defaults to the newest that is a member of a panel.",
    )

    @model_validator(mode="after")
    def _check_panel_options(self) -> Self:
        if self.add_to_version is not None and self.add_to is None:
            raise ValueError("`add_to_version` needs `add_to`")
        return self

    def training_config(self) -> TrainingConfig:
        """Return the options that the library knows. Those that were not set remain unset."""
        names = self.model_fields_set & TrainingConfig.model_fields.keys()
        values = {name: getattr(self, name) for name in TrainingConfig.model_fields}
        return TrainingConfig.model_construct(names, **values)
