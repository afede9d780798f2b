"""Every exported strategy runs through the tests of this folder, with its default options."""

import pytest

from jaxes.cli import STRATEGIES


@pytest.fixture(
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STRATEGIES]
)
def es(request):
    return STRATEGIES[request.param]()
