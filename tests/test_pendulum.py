import numpy as np
import pytest


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_policy_search_improves_the_held_out_return(optimised):
    pytest.importorskip("gymnax")
    from benchmarks import pendulum

    before = pendulum.held_out_return(pendulum.POLICY)
    assert before < -1000
    assert np.median(pendulum.search()) > before + 300
