"""`mogtorch assess`."""

import contextlib
import importlib.util
import threading
import webbrowser
from typing import Annotated

from typer import Option

import mogtorch as mt

# A browser keeps the page's work by port, so the default stays the same.
PORT = 8642


def assess(
    port: Annotated[int, Option(help="0 takes any free one.", min=0, max=65535)] = PORT,
    browser: Annotated[bool, Option(help="Open the page in your browser.")] = True,
) -> None:
    """Fit a mixture to an expert's percentiles, on a local web page."""
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise mt.Error("the page needs Starlette and Uvicorn: install mogtorch's `web` extra")
    from mogtorch.web import server

    with server.listen(port) as listener:
        address = "http://{}:{}/".format(*listener.getsockname())
        ready = server.prepare()
        print(f"The assessment page is at {address} (Ctrl+C stops it)", flush=True)
        if browser:  # a browser in a terminal does not return until it is closed
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        with contextlib.suppress(KeyboardInterrupt):
            ready.run([listener])
