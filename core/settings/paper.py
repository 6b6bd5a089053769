from rcscme.settings import EmSettings, IlrmaSettings, ScmSettings, StftSettings  # noqa: F401
