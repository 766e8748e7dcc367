"""A training config with new options of each type, which no flag or form has been written for."""

from typing import Literal

from pydantic import Field

from score_ehr.options import Name, Share, TrainingConfig


class ExtendedConfig(TrainingConfig):
    new_number: Share | None = Field(None, title="A title", description="Help for the new number.")
    new_switch: bool = True
    new_choice: Literal["a", "b"] | None = None
    new_list: list[Name] = Field(default_factory=list)
    new_optional_list: list[Name] | None = None


NEW_VALUES = {
    "new_number": 0.25,
    "new_switch": False,
    "new_choice": "b",
    "new_list": ["x", "y"],
    "new_optional_list": ["z"],
}
