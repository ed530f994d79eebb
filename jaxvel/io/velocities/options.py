"""What a user can say about a file of velocities."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from jaxvel.errors import InputError


class GridOptions(BaseModel):
    """What a grid or a table of velocities does not say itself, or says wrongly."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: Literal["interval", "rms"] | None = Field(
        default=None, description="Whether it holds interval velocities, or rms ones in time."
    )
    units: Literal["m/s", "ft/s", "km/s"] | None = Field(
        default=None, description="The unit of its velocities."
    )
    datum: float | None = Field(
        default=None, description="The elevation from which its depths or times count, m."
    )
    dz: float | None = Field(default=None, gt=0, description="The step of a grid in depth, m.")
    dt: float | None = Field(
        default=None, gt=0, description="The step of a grid in two-way time, s."
    )
    dx: float | None = Field(
        default=None, description="The distance between its columns, or between CDP numbers, m."
    )
    x0: float | None = Field(
        default=None, description="With dx: the x of its first column, or of CDP 1, m; or else 0."
    )
    nz: int | None = Field(
        default=None, ge=2, description="For bare 32-bit floats: the samples in a column."
    )
    fastest: Literal["z", "x"] | None = Field(
        default=None, description="For bare floats: the axis that changes fastest; or else z."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dz is not None and (self.dt is not None or self.kind == "rms"):
            raise ValueError("dz says that the grid is in depth; drop it, or drop dt and kind=rms")
        if self.dx == 0 or (self.x0 is not None and self.dx is None):
            raise ValueError("the columns have no spacing; give a dx other than 0")
        return self


def refuse_options(options: GridOptions, keys: str, reason: str) -> None:
    """Refuse those of these keys that are set, since they would do nothing."""
    if given := [key for key in keys.split() if getattr(options, key) is not None]:
        raise InputError(f"{reason}; leave {' and '.join(given)} out of --grid")
