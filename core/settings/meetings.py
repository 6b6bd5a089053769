from rcscme.settings import TurnSettings  # noqa: F401
