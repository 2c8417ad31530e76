import pytest
import torch


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "for tests/devices, such as cuda; by default the CPU runs them with a GPU's settings"
    parser.addoption("--device", default="cpu", help=text)


@pytest.fixture
def device(request):
    return torch.zeros(1, device=request.config.getoption("--device")).device
