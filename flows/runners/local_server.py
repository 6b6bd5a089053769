"""The Prefect server for a user who has none: `python -m rcscme.flows.runners.local_server FD ROLE`.

It serves on a loopback socket that the driver has opened, and ends when its standard input does, so it
cannot outlive a killed driver.
"""

import gc
import os
import socket
import sys
import threading

_GRACE_S = 5


def main(descriptor: int, role: str) -> None:
    started = threading.Event()

    def watch_driver() -> None:
        os.read(sys.stdin.fileno(), 1)
        if started.is_set():
            server.should_exit = True
            threading.Event().wait(_GRACE_S)
        os._exit(0)

    threading.Thread(target=watch_driver, daemon=True).start()
    gc.disable()  # start-up makes millions of objects, and none of them is garbage
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=role == "temporary", final=True)
    gc.freeze()
    gc.enable()
    server = uvicorn.Server(
        uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    )
    started.set()
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
