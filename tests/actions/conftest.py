from contextlib import closing

import pytest

from tests.support.router import Router


@pytest.fixture
def router(namespace):
    with closing(Router()) as made:
        yield made
