"""What a user can say about a file when its headers are wrong or silent."""

from pydantic import BaseModel, ConfigDict, Field


class ReadOptions(BaseModel):
    """Overrides for `read_survey`. With none, the headers are trusted and cross-checked."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    coordinate_scalar: float | None = Field(
        default=None, description="Replaces the headers' scalar."
    )
