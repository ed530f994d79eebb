"""The line that the examples share: 24 shots of 32 channels over two plane layers."""

import numpy as np
from matplotlib.figure import Figure

import jaxvel
from jaxvel import synthetic

VELOCITIES = np.array([2000.0, 2500.0])
SOURCES = np.stack([80.0 * np.arange(24), np.zeros(24)], axis=-1)
RECEIVERS = synthetic.split_spread(SOURCES, channels=32, spacing=40.0)
TIMES = synthetic.plane_layer_times(
    SOURCES, RECEIVERS, depths=[400.0, 700.0], velocities=list(VELOCITIES), dips=[0.0, 3.0]
)


def line_problem(times: np.ndarray = TIMES, start: np.ndarray = VELOCITIES) -> jaxvel.Problem:
    """Noisy records with reflections at `times`, and a start model on their horizons."""
    wavelet = synthetic.Ricker(20.0)
    survey = synthetic.kinematic_survey(
        SOURCES, RECEIVERS, times, wavelet=wavelet, duration=1.0, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)
    return jaxvel.Problem.from_survey(survey, start=list(start), processing="none")


def times_in(model: jaxvel.MacroModel) -> np.ndarray:
    """The line's reflection times in any model: the least over each boundary (Fermat)."""
    x, ends = np.linspace(-600, 2400, 601), np.concatenate([SOURCES[:, None], RECEIVERS], axis=1)
    times = []
    for z in np.asarray(model.depths(x)):
        points, stations = np.stack([x, z - 0.01], axis=1), ends.reshape(-1, 2)
        table = jaxvel.develop(jaxvel.RayOperator(), model, points, stations, max_frequency=50)
        one_way = np.asarray(table.arrivals.time).reshape(len(x), *ends.shape[:2])
        times.append((one_way[..., :1] + one_way[..., 1:]).min(axis=0))
    return np.array(times)


def panels(count: int) -> tuple[Figure, np.ndarray]:
    """A small figure with a row of axes."""
    figure = Figure(figsize=(7.5, 2.9), dpi=90, layout="constrained")
    return figure, figure.subplots(1, count)
