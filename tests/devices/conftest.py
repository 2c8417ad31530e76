import contextlib

import pytest
import torch

from mogtorch import devices


@pytest.fixture
def as_gpu(device, monkeypatch):
    """A context with a GPU's settings, in which a tensor made without its device fails."""

    @contextlib.contextmanager
    def context(free=1 << 33):
        with monkeypatch.context() as patch, torch.device("meta"):
            patch.setattr(devices, "is_cpu", lambda device: False)
            patch.setattr(devices, "free_bytes", lambda device: free)
            yield

    return context
