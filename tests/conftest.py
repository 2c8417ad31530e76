import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "for tests/devices, such as cuda; by default the CPU runs them with a GPU's settings"
    parser.addoption("--device", default="cpu", help=text)
