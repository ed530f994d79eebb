"""One redatuming, from a config to a file of traces."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvel.app.config.building import build_operator
from jaxvel.app.config.schema import Config, RedatumConfig
from jaxvel.app.console import say, say_byte_order, step, warn
from jaxvel.app.imaging import marine
from jaxvel.app.imaging.inputs import (
    MAX_ANGLE,
    axis,
    checked_output,
    datum_depths,
    load_records,
    local_axes,
    muted,
    ranges,
    refuse_keys,
    require_finite,
    stored_model,
    time_left,
    user_origins,
)
from jaxvel.app.report.units import round_step
from jaxvel.errors import InputError
from jaxvel.io.results.operators import load_operator_table, save_operator_table
from jaxvel.io.results.redatumed import SUFFIXES, check_interval, write_redatumed
from jaxvel.io.seismic.segy.encoding import suffix_of
from jaxvel.io.tables import read_table
from jaxvel.io.text import shown
from jaxvel.model import MacroModel
from jaxvel.model.horizontal import horizontal, position
from jaxvel.operators import AbstractOperator, OperatorTable, RayOperator, develop
from jaxvel.operators.tables import tabulate
from jaxvel.redatuming import Redatumed, redatum, residual_moveout
from jaxvel.redatuming.frequency.datum import require_below
from jaxvel.redatuming.kirchhoff.shots import Extrapolator, prepare_records, redatum_shots
from jaxvel.redatuming.weights import widest_angle
from jaxvel.survey import Reflections, Scales, Survey, condition, measure_scales
from jaxvel.survey.blocks import in_parts
from jaxvel.survey.memory import how_many_fit, require_memory
from jaxvel.survey.scales import default_band


def run_redatuming(config: Config, own: RedatumConfig, *, overwrite: bool) -> None:
    """Redatum the config's records as `own` says, and write them."""
    out = checked_output(config, own, overwrite=overwrite)
    suffix_of(out, SUFFIXES)
    if own.operator_table is not None:
        suffix_of(own.operator_table, (".npz",))
        if own.operator_table.resolve() == out.resolve():
            raise InputError(f"{shown(out)} is also the operator table; give another --out")
    if sum(key is not None for key in (own.depth, own.boundary, own.datum_table)) != 1:
        raise InputError("one datum is needed; give --depth, --boundary or --datum-table")
    saved = stored_model(config, own)
    survey, model = load_records(config, own, saved)
    check_interval(out, survey.dt)
    if own.boundary is not None and model.layers < saved.model.layers:
        if not 1 < own.boundary <= saved.model.layers:
            raise InputError(
                f"boundary {own.boundary} is no reflector of the model, whose first is the base of "
                f"the weathering; give 2 to {saved.model.layers}, or a --depth"
            )
        own = own.model_copy(update={"boundary": own.boundary - 1})
    scales, areal = measure_scales(survey), model.knots.rows > 1
    if areal:
        refuse_keys(own, "datum_table residual_moveout", "where the stations cover an area")
    band = own.band or default_band(scales.period)
    points, shape = _datum(own, survey, model, min(band[1], 0.5 / survey.dt), scales.period)
    plain = not (own.prestack or own.inverse or own.operator_table)
    summed, memory = areal and plain and own.operator in (None, "rays"), config.compute.bytes
    records = muted(survey, scales, own.mute_velocity, own.band if summed else None)
    if own.operator == "marine":
        refuse_keys(own, "boundary prestack operator_table inverse", "with the marine operator")
        cables = marine.Marine(
            records, model, scales.period, band, own.max_angle or marine.MAX_ANGLE, memory
        )
        with step("Redatuming"):
            data = cables.redatum(horizontal(points).reshape(shape), points[0, -1], own.duration)
    elif summed:
        data = _by_sums(own, records, model, points, memory)
    else:
        data = _by_table(own, survey, records, scales, model, points, band, memory)
    require_finite(data.traces, "the redatumed data")
    if not np.asarray(data.traces).any():
        raise InputError("nothing reaches the datum; check --mute-velocity and --max-angle")
    write_redatumed(out, data, byte_order=own.byte_order or "little")
    say_byte_order(out, own.byte_order)
    sizes = data.traces.shape[:-1] if data.prestack else shape[::-1]
    places = points + np.append(user_origins(survey), 0)
    ends = zip("xyz" if areal else "xz", places.min(axis=0), places.max(axis=0), strict=True)
    where = ", ".join(f"{name} = {low:.7g} to {high:.7g} m" for name, low, high in ends)
    count = " x ".join(map(str, sizes))
    print(shown(f"{out}: {count} traces of {data.traces.shape[-1]} samples, at {where}"))


def _by_sums(
    own: RedatumConfig, records: Survey, model: MacroModel, points: np.ndarray, memory: float | None
) -> Redatumed:
    """An area's zero-offset traces as the anti-aliased CDP stack (Cox 2.18b)."""
    size = 16 * len(points) * (8 * len(records.stations) + records.traces.shape[-1])
    require_memory(size, what=f"redatuming to {len(points):,} points", cure="give a larger --dx")
    shots, channels, samples = records.traces.shape
    most = how_many_fit(memory, 32 * channels * samples, shots)
    widest = widest_angle(own.max_angle or MAX_ANGLE)
    with step("Redatuming"):
        table = tabulate(RayOperator(), model, points, records.stations)
        lags = int((own.duration or time_left(records, table)) / records.dt + 1e-6) + 1
        traces = jnp.zeros(())
        for _, part in in_parts(records, most):
            inverse = Extrapolator.from_arrivals(part, table, widest)
            traces += redatum_shots(prepare_records(part), inverse, lags=lags, stack=True)
        return Redatumed(traces.block_until_ready(), jnp.asarray(points), records.dt, records.frame)


def _by_table(
    own: RedatumConfig,
    survey: Survey,
    records: Survey,
    scales: Scales,
    model: MacroModel,
    points: np.ndarray,
    band: tuple[float, float],
    memory: float | None,
) -> Redatumed:
    depth, max_angle = float(points[:, -1].max()), own.max_angle or MAX_ANGLE
    operator = build_operator(own.operator or "rays", survey, scales, model, depth=depth)
    with step("Developing the operator"):
        top = min(band[1], 0.5 / survey.dt)
        table = _table(own.operator_table, operator, model, points, survey, top)
    left, delay = time_left(survey, table.arrivals), None
    with step("Redatuming"):
        if own.residual_moveout:
            options: dict = {"band": band, "mute_velocity": own.mute_velocity, "memory": memory}
            delay = _residual_delay(condition(survey, scales, **options), table, max_angle)
        return redatum(
            records,
            table,
            band=band,
            duration=own.duration or left,
            prestack=bool(own.prestack),
            max_angle=max_angle,
            delay=delay,
            inverse=own.inverse or "matched",
            memory=memory,
        )


def _datum(
    own: RedatumConfig, survey: Survey, model: MacroModel, max_frequency: float, period: float
) -> tuple[Float[np.ndarray, "point dim"], tuple[int, ...]]:
    """Evenly spaced local points on the datum, in rows along x, and the shape of their grid.

    By default those of a line alias no dip. Over an area they are half a dominant wavelength apart.
    """
    if model.knots.rows > 1:
        spacing = own.dx or round_step(period * float(np.exp(np.min(model.log_velocity))) / 2)
        along, across = local_axes(own, survey, spacing)
        x = np.add.outer(1j * across, along)
        datum = position(x.ravel(), datum_depths(own, model, x.ravel()))
        require_below(datum[:, -1], survey)
        return datum, x.shape
    (left, right), origin = ranges(own, survey)[0], survey.frame.line_origin
    if own.datum_table is not None:
        given = read_table(
            own.datum_table,
            required=("x", "z"),
            aliases={"depth": "z"},
            quantities={"x": "length", "z": "length"},
            sparse=["z"],
        )
        order = np.argsort(given["x"])
        xs, zs = given["x"][order], given["z"][order]
        if not (np.diff(xs) > 0).all() or max(left, xs[0]) >= min(right, xs[-1]):
            raise InputError(
                f"{shown(own.datum_table)} is no datum between x = {left:.8g} and {right:.8g} m; "
                "give one z for each of two or more x, as in layers.csv"
            )
        left, right = max(left, xs[0]), min(right, xs[-1])

    def points(x: np.ndarray) -> np.ndarray:
        z = np.interp(x, xs, zs) if own.datum_table else datum_depths(own, model, x - origin)
        return np.stack([x - origin, z], axis=-1)

    probes = jnp.asarray(points(np.linspace(left, right, 64)))
    shortest = float(model.velocity(probes).min()) / max_frequency
    datum = points(
        axis(
            (left, right),
            own.dx or round_step(shortest / (2 if own.prestack or own.inverse else 4)),
            "x",
        )
    )
    require_below(datum[:, -1], survey)
    return datum, (len(datum),)


def _table(
    path: Path | None,
    operator: AbstractOperator,
    model: MacroModel,
    points: np.ndarray,
    survey: Survey,
    max_frequency: float,
) -> OperatorTable:
    """The table stored at `path`, or else a new one, which is then stored there."""
    if path is None or not path.exists():
        table = develop(operator, model, points, survey.stations, max_frequency=max_frequency)
        if path is not None:
            save_operator_table(path, table)
        return table

    def same(ours: object, theirs: object) -> bool:
        if len(jax.tree.leaves(ours)) != len(jax.tree.leaves(theirs)):
            return False
        pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0) for a, b in pairs)

    table = load_operator_table(path)
    checks = {
        "operator": table.operator == type(operator).__name__,
        "model": same(model, table.model),
        "datum": same(points, table.points),
        "set of stations": same(survey.stations, table.stations),
    }
    for what in (what for what, fits in checks.items() if not fits):
        raise InputError(
            f"{shown(path)} was developed for another {what}; delete it, or give another "
            "--operator-table"
        )
    say(f"using the operator table in {path}")
    return table


def _residual_delay(
    reflections: Reflections, table: OperatorTable, max_angle: float
) -> Float[Array, "point station"]:
    found = residual_moveout(reflections, table, max_angle=max_angle)
    share, largest = float(found.trust.mean()), float(np.abs(found.moveout).max())
    say(f"residual moveout: up to {largest:.3g} s at 45 degrees, on {share:.0%} of the datum")
    if share < 0.5:
        warn(
            "most of the datum has no clear reflection near it, and is not corrected; put it on "
            "a reflector with --boundary"
        )
    return found.delay
