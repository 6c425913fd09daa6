import numpy as np
import pandas as pd
import pytest
import sympy as sp
from systems import dW, x

import sdelang as sl
from sdelang import dt
from sdelang.analysis.uncertainty import drawn

rate, size = sp.symbols("rate size", positive=True)
pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")


@pytest.fixture(scope="module")
def loose():
    """A rate that is about one standard error from its bound."""
    data = sl.Trajectories(np.random.default_rng(0).normal(size=100).cumsum(), dt=1)
    return sl.fit(sl.SDE({x: -rate * x * dt + size * dW}), data), data


def test_no_model_is_drawn_on_a_bound(loose):
    assert loose[0][rate].value < 1.5 * loose[0][rate].stderr
    rates = [-float(own.drift[0] / x) for own in drawn(loose[0], 60, np.random.default_rng(0))]
    assert len(rates) == 60 and min(rates) > 0


def test_a_bootstrap_interval_stays_within_the_bounds(loose):
    low, high = sl.bootstrap(*loose, repeats=20).interval()[rate]
    assert low == 0 <= high


def test_quarters_are_a_time_and_forecasts_have_dates():
    values = np.random.default_rng(0).normal(size=12)
    quarters = sl.read(
        pd.DataFrame({"year": np.repeat([1990, 1991, 1992], 4), "quarter": [1, 2, 3, 4] * 3, "x": values})
    )
    np.testing.assert_allclose(quarters.times, 1990 + np.arange(12) / 4)
    daily = sl.read(pd.DataFrame({"date": pd.date_range("2024-02-17", periods=12), "x": values}))
    assert "2024-03-01" in str(sl.forecast(sl.SDE({x: dW}), daily, horizon=2))
