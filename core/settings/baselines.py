from rcscme.settings import BssaSettings, FullRankSettings, MwfSettings  # noqa: F401
