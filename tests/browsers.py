"""The page's server and a headless Chromium, for the tests and for the benchmark."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys

NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


def find_browser():
    """`MOGTORCH_BROWSER` names one that must be there."""
    if name := os.environ.get("MOGTORCH_BROWSER"):
        return shutil.which(name) or name
    return next(filter(None, map(shutil.which, NAMES)), None)


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser(), args=FLAGS)
        yield browser
        browser.close()


@contextlib.contextmanager
def serving():
    """The address of a `mogtorch assess`, which must say nothing else and stop cleanly."""
    command = [sys.executable, "-m", "mogtorch", "assess", "--port", "0", "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.send_signal(signal.SIGINT)
            said = server.communicate(timeout=20)[0]
    assert (server.returncode, said) == (0, "")
