"""Flags for this process's XLA, which child processes must not inherit.

XLA reads `XLA_FLAGS` once, and aborts at a flag that it does not know. A child process may run
another XLA. So jaxvel's flags stand in that variable only for the moment in which JAX starts.
This module does not import JAX.
"""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_BRIDGE = "jax._src.xla_bridge"  # starts the backends; JAX has no public hook before that
_added: dict[str, str] = {}


def add_flag(name: str, value: str) -> bool:
    """Have XLA start with this flag, unless the user sets it. False if XLA has started already."""
    if name in _added or name in os.environ.get("XLA_FLAGS", ""):
        return True
    bridge = sys.modules.get(_BRIDGE)
    if bridge is not None and bridge.backends_are_initialized():
        return False
    is_first, _added[name] = not _added, value
    if is_first and bridge is not None:
        _hand_over_at_start(bridge)
    elif is_first:
        sys.meta_path.insert(0, _BridgeFinder())
    return True


def all_flags() -> str:
    """The user's flags, and then those that were added."""
    given = os.environ.get("XLA_FLAGS", "")
    return " ".join([given, *(f"{k}={v}" for k, v in _added.items() if k not in given)]).strip()


def _hand_over_at_start(bridge: Any) -> None:
    start = getattr(bridge, "_init_backend", None)
    if start is None:  # another JAX starts in another way, and reads the flags from the variable
        os.environ["XLA_FLAGS"] = all_flags()
        return

    def start_with_flags(platform: str) -> Any:
        given = os.environ.get("XLA_FLAGS")
        os.environ["XLA_FLAGS"] = all_flags()
        try:
            bridge.xla_client.CompileOptions()  # which reads them
        finally:
            del os.environ["XLA_FLAGS"]
            os.environ.update({} if given is None else {"XLA_FLAGS": given})
        return start(platform)

    bridge._init_backend = start_with_flags


class _BridgeFinder:
    """Waits for JAX to be imported, and then leaves the import system."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != _BRIDGE:
            return None
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        spec: Any = importlib.util.find_spec(name)
        load = spec.loader.exec_module

        def load_and_prepare(module: ModuleType) -> None:
            load(module)
            _hand_over_at_start(module)

        spec.loader.exec_module = load_and_prepare
        return spec
