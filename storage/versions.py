"""The version of everything that we store."""

from rcscme.errors import InputError

FORMAT_VERSION = 1


class NewerFormatError(InputError):
    """Written by a later release. It is neither read nor replaced."""


def refuse_newer(version: int, location: str) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{location} has format version {version}, and this rcscme reads up to {FORMAT_VERSION}. "
            "Upgrade rcscme, or use another folder."
        )
