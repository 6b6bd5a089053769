"""Every method, by name."""

from rcscme import chain
from rcscme.errors import InputError, unknown_name
from rcscme.methods import baselines, plus, wpe
from rcscme.methods.baselines.gss import GSS
from rcscme.steps import Method
from rcscme.user_code import UserObject

METHODS = {
    method.name: method for method in (*plus.METHODS, *wpe.METHODS, *chain.METHODS, *baselines.METHODS, GSS)
}
DEFAULT_METHOD = next(iter(METHODS))


def find_method(method: str | Method | UserObject) -> Method:
    """Give the method of this name, or a user's own, which may be given as `MODULE:NAME`."""
    if isinstance(method, Method):
        return method
    if isinstance(method, UserObject):
        if not isinstance(found := method.load(), Method):
            raise InputError(
                f"The module {method.module!r} has no method {method.name!r}. Define "
                f"{method.name} = Method(name, summary, build), with Method from rcscme.steps."
            )
        return found
    if ":" in str(method):
        return find_method(UserObject.find(method, "method"))
    if method not in METHODS:
        raise unknown_name("method", str(method), METHODS)
    return METHODS[method]
