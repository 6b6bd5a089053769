from rcscme.settings import MicrophoneSettings  # noqa: F401
