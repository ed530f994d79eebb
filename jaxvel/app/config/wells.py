"""From the files of wells to priors in the survey's frame."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxvel.app.config.places import on_survey
from jaxvel.app.config.schema import WellFileConfig
from jaxvel.errors import InputError
from jaxvel.io.text import shown
from jaxvel.io.wells import Well, read_well_file
from jaxvel.model import WellTimes
from jaxvel.solvers import WellTie
from jaxvel.survey import Survey

_Warn = Callable[[str], None]
_NEAR = 0.01  # of the survey's length; a well further from the line gets a warning


@dataclass(frozen=True)
class PlacedWell:
    """One well's measurements, with positions and depths as in layers.csv."""

    name: str
    held_out: bool
    data: tuple[WellTie | WellTimes, ...]

    @property
    def priors(self) -> tuple[WellTie | WellTimes, ...]:
        """What the fit may use."""
        return () if self.held_out else self.data


def open_wells(config: WellFileConfig, wave: str | None, warn: _Warn) -> list[Well]:
    """The wells of a file, with what the config says in place of what the file does."""
    wells = read_well_file(config.path, warn, curve=config.curve, wave=wave or "p")
    given = config.model_dump(include={"x", "y", "reference"}, exclude_none=True)
    if given and len({(well.name, well.x, well.y) for well in wells}) > 1:
        raise InputError(f"{shown(config.path)} holds several wells; give {', '.join(given)} in it")
    if config.x is not None:
        given["y"] = config.y
    if config.reference is not None:
        given["from_zero"] = False
    if config.relative_std is not None:
        wells = [
            replace(w, relative_std=np.full(len(w.depths), config.relative_std)) for w in wells
        ]
    wells = [replace(well, **given) for well in wells]
    if any(well.x is None for well in wells):
        raise InputError(
            f"{shown(config.path)} does not say where its well lies; add x=M, or x=EASTING,"
            f"y=NORTHING, as in --wells {shown(config.path.name)},x=2500"
        )
    return wells


def place_wells(
    wells: Sequence[Well], survey: Survey, horizons: Sequence[str], warn: _Warn, *, held_out: bool
) -> list[PlacedWell]:
    """The wells on the survey and under its datum. `horizons` names the layers' bases in order."""
    placed: dict[tuple, list[WellTie | WellTimes]] = {}
    for well in wells:
        east, north = (None if v is None else np.array([v]) for v in (well.x, well.y))
        x, y, aside = on_survey(east, north, survey, f"the well {well.name}")  # type: ignore[arg-type]
        key, datum = (
            (well.name, float(x[0]), None if y is None else float(y[0])),
            survey.frame.datum,
        )
        if key not in placed and aside > _NEAR * np.ptp(np.asarray(survey.stations)[:, 0]):
            warn(f"the well {well.name} lies {aside:.0f} m beside the line, and is moved onto it")
        if key not in placed and well.reference is None and well.times is not None:
            warn(
                f"the well {well.name} states no reference, so its depths count from the survey's "
                f"datum, {datum:g} m; if that is wrong, give its elevation as reference"
            )
        lowered = 0.0 if well.reference is None else datum - well.reference
        moved = replace(well, x=key[1], y=key[2], depths=well.depths + lowered)
        placed.setdefault(key, []).extend(well_priors(moved, horizons, held_out=held_out))
    return [PlacedWell(key[0], held_out, tuple(data)) for key, data in placed.items()]


def well_priors(
    well: Well, horizons: Sequence[str] = (), *, held_out: bool = False
) -> Iterator[WellTie | WellTimes]:
    """The priors of a well whose position and depths are as in layers.csv."""
    place: dict = {"x": well.x, "y": well.y, "name": well.name}
    stds = np.full(len(well.depths), np.nan) if well.relative_std is None else well.relative_std
    if well.times is not None:
        depths, times = well.depths, well.times
        if well.from_zero and depths[0] > 0 and times[0] > 0:
            depths, times = np.r_[0, depths], np.r_[0, times]
        if (depths >= 0).sum() < 2:
            raise InputError(
                f"the well {well.name} ends above the survey's datum; check its reference"
            )
        if not np.isnan(stds).all():
            place["relative_std"] = float(np.nanmedian(stds))
        depths, times = depths[depths >= 0].tolist(), times[depths >= 0].tolist()
        yield WellTimes(**place, depths=depths, times=times, held_out=held_out)
        return
    rows = np.column_stack([well.depths, well.velocities, stds])  # type: ignore[list-item]
    if np.isnan(rows[:, :2]).all():
        raise InputError(f"the well {well.name} has no value; give a column depth or velocity")
    for label, row in zip(well.layers, rows.tolist(), strict=True):
        cells = {
            k: v for k, v in zip(("depth", "velocity", "relative_std"), row, strict=True) if v == v
        }
        if cells.keys() - {"relative_std"}:
            yield WellTie(layer=_layer_number(label, horizons, well.name), **place, **cells)


def _layer_number(label: str, horizons: Sequence[str], well: str) -> int:
    names = [name.casefold() for name in horizons]
    if label.casefold() in names:
        return names.index(label.casefold()) + 1
    if number := re.fullmatch(r"0*([1-9][0-9]{0,8})([.,]0*)?", label):
        return int(number[1])
    raise InputError(
        f"the well {well} has the layer {shown(label[:40])!r}; count layers 1, 2, 3 from the top, "
        "or use the names of the picks or of layer_names"
    )
