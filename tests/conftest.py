import os
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from jaxvel.app.compiling import favour_quick_compilation
from jaxvel.xla_flags import all_flags

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED = CHECKOUT.parent / "shared"

# JAX reads these when it is imported, here and in every process that a test starts.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CHECKOUT / ".jax_cache")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
favour_quick_compilation()
os.environ["XLA_FLAGS"] = all_flags()


class Case(NamedTuple):
    survey: Any
    model: Any


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout, which is not distributed."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """`invert` makes that room itself, but many slow tests compile without calling it."""
    if request.node.get_closest_marker("slow") is not None:
        from jaxvel.survey.memory import make_room_for_programs

        make_room_for_programs()


@pytest.fixture
def lowered():
    """A function's program for an accelerator, which must need no host and round no product."""
    import equinox as eqx
    import jax

    def text_of(function, *arguments, platform="cuda"):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)

        def flat(*leaves):
            return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(tree, leaves), rest)))

        traced = jax.jit(flat).trace(*leaves)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
        return text

    return text_of


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised():
    """Compile quickly, for programs that run once on a tiny case."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def small_survey():
    """`.survey` of 24 shots by 32 channels over two plane layers, and the true `.model`.

    Inversions that use it share their compiled programs.
    """
    import numpy as np

    from jaxvel import MacroModel, synthetic

    depths, velocities, dips = [400.0, 700.0], [2000.0, 2500.0], [0.0, 3.0]
    sources = np.stack([80.0 * np.arange(24), np.zeros(24)], axis=-1)
    receivers = synthetic.split_spread(sources, channels=32, spacing=40.0)
    times = synthetic.plane_layer_times(
        sources, receivers, depths=depths, velocities=velocities, dips=dips
    )
    wavelet = synthetic.Ricker(20.0)
    survey = synthetic.kinematic_survey(
        sources, receivers, times, wavelet=wavelet, duration=1.0, dt=0.004
    )
    survey = synthetic.add_noise(survey, 0.05, wavelet=wavelet, direct_velocity=None, seed=0)
    x = np.array([-800.0, 2600.0])
    planes = [depth + x * np.tan(np.radians(dip)) for depth, dip in zip(depths, dips, strict=True)]
    return Case(survey, MacroModel.from_layers(x, planes, velocities))
