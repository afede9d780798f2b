"""Every exported strategy runs through the tests of this folder, with its default options.

So does a strategy of the kind that users write.
"""

import pytest

from jaxes.cli import STRATEGIES
from tests.helpers import CrossEntropy

EVERY = STRATEGIES | {"CrossEntropy": CrossEntropy}


def each_of(*names):
    """A strategy's tests share a process, and so its programs."""
    return [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]


@pytest.fixture(params=each_of(*EVERY))
def es(request):
    return EVERY[request.param]()
