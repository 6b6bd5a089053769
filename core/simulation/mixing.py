from rcscme.simulation import Mixer, as_played, mix  # noqa: F401
