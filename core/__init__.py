"""Pull one talker out of diffuse noise in microphone-array recordings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rcscme.errors import InputError

if TYPE_CHECKING:
    from rcscme.api import diarise, enhance, extract_target

__all__ = ["InputError", "diarise", "enhance", "extract_target"]
__version__ = "0.3.0"


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `rcscme --help` does not wait for NumPy and numba.
    if name in __all__:
        return getattr(import_module("rcscme.api"), name)
    raise AttributeError(f"module 'rcscme' has no attribute {name!r}")
