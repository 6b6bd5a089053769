"""The one error that users are meant to see, and helpers that word it."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """The input or the call cannot be used. The message names the cause and the cure.

    >>> import rcscme
    >>> rcscme.enhance([[0.0, 0.0]] * 16000, 16000, settings={"em.iteration": 20})
    Traceback (most recent call last):
    rcscme.errors.InputError: Unknown setting 'em.iteration'. Did you mean 'em.iterations'?
    """


def describe(error: Exception) -> str:
    """Return an error's message, with its type in front unless it was written for users."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Make the error for a mistyped name. It suggests the nearest one, or lists them all.

    >>> print(unknown_name("stage", "wiener", ["stft", "em"]))
    Unknown stage 'wiener'. Choose from: stft, em.
    """
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    cure = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(choices)}."
    return InputError(f"Unknown {kind} {name!r}. {cure}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. Install it with: pip install '.[{extra}]' "
            f"in the rcscme checkout (the extra rcscme[{extra}])."
        ) from error
