"""The programs in examples/, at a small size."""

import pytest

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.filterwarnings("ignore")]


def test_policy():
    pytest.importorskip("gymnax")
    from examples import policy

    before, after = policy.train(generations=200)
    assert after > before + 300


def test_minibatch():
    pytest.importorskip("flax")
    from examples import minibatch

    assert minibatch.train(steps=300) > 0.8
