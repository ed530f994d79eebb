import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from jaxvel.app.compiling import prune


def test_a_full_cache_loses_the_programs_that_were_used_longest_ago(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for k in range(10):
        (path := tmp_path / f"{k}-cache").write_bytes(bytes(100))
        os.utime(path, (1e9 + (k or 99), 1e9 + k))  # the oldest was read last
    prune(tmp_path, 1000)
    assert len(list(tmp_path.iterdir())) == 11
    prune(tmp_path, 500)
    kept = sorted(path.name for path in tmp_path.iterdir())
    assert kept == ["0-cache", "7-cache", "8-cache", "9-cache", "notes.txt"]


def test_the_command_replaces_a_truncated_program_and_spares_its_namesakes(tmp_path):
    code = """
import sys, pathlib, jax, numpy as np
from jaxvel.app import cli

@cli.app.command()
def twice():
    jax.clear_caches()
    print([float(jax.jit(lambda v: 2 * v.sum())(np.ones(n))) for n in (2, 3, 4)])

cli.main(["twice"])
cut, empty, sound = files = sorted(pathlib.Path(sys.argv[1]).glob("*-cache"))
cut.write_bytes(cut.read_bytes()[:99])
empty.write_bytes(b"")
written = sound.stat().st_mtime_ns
cli.main(["twice"])
assert sound.stat().st_mtime_ns == written and all(path.stat().st_size > 99 for path in files)
jax.config.update("jax_raise_persistent_cache_errors", True)
cli.main(["twice"])
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = sys.executable, "-c", code, tmp_path
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, 3 * "[4.0, 6.0, 8.0]\n"), done.stderr
    assert "warning" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not version("jaxlib").startswith(("0.10.", "0.11.")), reason="a sound jaxlib")
def test_xla_gets_the_added_flag_and_child_processes_do_not():
    def started(imports, flags=None):
        """What a child sees before and after JAX starts, and the options that XLA compiles with."""
        code = f"""
import subprocess, {imports}
child = lambda: subprocess.run(["sh", "-c", "echo ${{XLA_FLAGS-unset}}"])
child()
import jax._src.compiler
jax.devices()
child()
print(jax._src.compiler.get_compile_options(1, 1).SerializeAsString().hex())
"""
        environment = {key: v for key, v in os.environ.items() if key != "XLA_FLAGS"}
        environment |= {"XLA_FLAGS": flags} if flags else {}
        command = sys.executable, "-c", code
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    flag, own = "--xla_cpu_experimental_ynn_fusion_type=individual_dot", "--xla_dump_hlo_as_text"
    wanted, with_own = (started("jax", flags)[2] for flags in (flag, f"{own} {flag}"))
    assert len({wanted, with_own, started("jax")[2]}) == 3
    assert started("jaxvel") == ["unset", "unset", wanted]
    assert started("jax, jaxvel", own) == [own, own, with_own]
