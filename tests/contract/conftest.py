"""Every exported strategy runs through the tests of this folder, with its default options.

So does a strategy of the kind that users write.
"""

import pytest

from jaxes.cli import STRATEGIES
from tests.helpers import CrossEntropy

EVERY = STRATEGIES | {"CrossEntropy": CrossEntropy}


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in EVERY])
def es(request):
    return EVERY[request.param]()
