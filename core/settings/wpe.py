from rcscme.settings import WpdSettings, WpeSettings  # noqa: F401
