"""One run shared by several processes. All do the same steps; the first writes and speaks."""

import contextlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvel.app.config.schema import ComputeConfig
from jaxvel.app.console import say
from jaxvel.errors import InputError
from jaxvel.survey.processes import join_processes, summed


@contextlib.contextmanager
def joined(config: ComputeConfig, index: int | None, out: Path) -> Iterator[Path]:
    """Join the other processes, if there are any, and give the folder that this one writes."""
    if not config.distributed:
        if index is not None:
            raise InputError("--process needs other processes; set distributed in [compute]")
        yield out
        return
    join_processes(config.coordinator, config.processes, index)
    try:
        with contextlib.ExitStack() as stack:
            if jax.process_index():
                out = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            yield out
    except (InputError, OSError, ValueError, RuntimeError, KeyboardInterrupt) as error:
        cause = str(error).partition("\n")[0]
        if "gloo" in cause.lower() or "nccl" in cause.lower():
            cause = "another process has stopped; start them all again with --resume"
        say(f"error: {cause or 'interrupted'}")
        sys.stdout.flush()
        os._exit(1)  # an orderly exit would wait for the others, and keep them waiting


def from_first(value: Any) -> Any:
    """The first process's JSON-able value, on every process."""
    if jax.process_count() == 1:
        return value
    own = np.frombuffer(b"" if jax.process_index() else json.dumps(value).encode(), np.uint8)
    size = int(summed(np.array(len(own), np.int32)))
    return json.loads(summed(np.pad(own, (0, size - len(own)))).tobytes())
