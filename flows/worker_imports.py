"""All that a worker needs. Local workers are forked from one process that has imported this."""

import gc
import os

if os.environ.get("PYTHONSAFEPATH") == "rcscme":  # set for this process, and not for a manifest's commands
    del os.environ["PYTHONSAFEPATH"]

gc.disable()  # importing makes millions of objects, and none of them is garbage
try:
    import rcscme.flows.enhance  # noqa: F401
finally:
    gc.freeze()
    gc.enable()
