from rcscme.simulation import SceneSettings  # noqa: F401
