"""The charts that were drawn for review."""

from typing import Any

from pydantic import BaseModel, Field


class Worksheet(BaseModel):
    charts: list[dict[str, Any]] = Field(
        description="The id, any index date, sampling_stratum, sampling_weight and the label."
    )
    new: int = Field(description="The number of new charts. They come first, in random order.")
    earlier: int = Field(
        description="The number of earlier rounds' charts. They come last, with updated weights."
    )
    precision: list[dict[str, int | float]] = Field(
        description="The expected number of cases and width of each 95% interval, by review size."
    )
    warnings: list[dict[str, str]]
