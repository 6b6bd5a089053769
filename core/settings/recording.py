from rcscme.settings import FORMATS, AudioSettings, BlockSettings, InputSettings, OutputSettings  # noqa: F401
