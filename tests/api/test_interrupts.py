import os
import signal
import threading

import numpy as np
import pytest
import torch

import mogtorch as mt
from mogtorch import threads
from mogtorch.backends import REFERENCE, choose
from mogtorch.backends.interface import Grid
from tests.samples import untidy

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends a signal")


def interrupt():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    """A background job starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_ctrl_c_ends_an_endless_descent_in_every_worker(backend, two_threads):
    own = choose(backend, torch.device("cpu"), 0)
    x, rows = torch.linspace(-2, 2, 1000).double()[None], torch.zeros(1).long()
    grid = Grid(x, torch.ones_like(x) / 1000, 0 * x - 9, rows + 1000)
    start, started = (
        x.new_tensor([[[-1, -1]], [[-1, 1]], [[0, 0]]]),
        threading.Barrier(2, interrupt),
    )

    def descend(_):
        started.wait()
        own.em_steps(grid, rows, start, 10**15)

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_in_threads(descend, range(2)))
    # The pool does not wait for a worker that it was still starting when the signal came.
    for worker in [x for x in threading.enumerate() if x.name.startswith("mogtorch")]:
        worker.join(60)
        assert not worker.is_alive()


def test_ctrl_c_drops_the_running_blocks_and_the_next_fit_is_whole(two_threads, monkeypatch):
    table = np.stack([untidy(seed, 40) for seed in range(512)], 1)
    expected, calls = mt.fit(table, size=2, backend="torch"), []

    def grow(*arguments):
        calls.append(threading.current_thread())
        if calls[0] is calls[-1]:
            interrupt()
        while not threads.stop_flag()[0]:
            pass
        calls.append(REFERENCE.grow(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr("mogtorch.backends.REFERENCE", REFERENCE._replace(grow=grow))
        with pytest.raises(KeyboardInterrupt):
            mt.fit(table, size=2, backend="torch")
    assert all(isinstance(call, threading.Thread) for call in calls)
    assert torch.equal(mt.fit(table, size=2, backend="torch").cross_entropy, expected.cross_entropy)


def test_a_worker_takes_the_threads_that_others_leave(two_threads):
    both, first_done = threading.Barrier(2), threading.Event()

    def shares(item):
        before = threads.available()
        both.wait()
        if item:
            first_done.wait()
        return before, item and threads.available()

    found = threads.map_in_threads(shares, range(2))
    assert next(found) == (1, 0)
    first_done.set()
    assert list(found) == [(1, 2)]
