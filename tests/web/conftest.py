import pytest

from tests.browsers import serving


@pytest.fixture(scope="session")
def address():
    with serving() as found:
        yield found
