"""Every method, by name."""

from rcscme import chain
from rcscme.errors import unknown_name
from rcscme.methods import baselines, plus, wpe
from rcscme.methods.baselines.gss import GSS
from rcscme.steps import Method

METHODS = {
    method.name: method for method in (*plus.METHODS, *wpe.METHODS, *chain.METHODS, *baselines.METHODS, GSS)
}
DEFAULT_METHOD = next(iter(METHODS))


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]
