from rcscme.simulation import ImpulseResponses, simulate_room  # noqa: F401
