"""The limits and the ticks of axes, also where a user's own Axes share them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from _figures import MGUS, mgus_fit
from small_fits import GRID, ROLES, people, small_fit

import bayestts as bt


@pytest.mark.parametrize(("quantity", "log"), [("cif", False), ("cumulative_hazard", True)])
def test_a_second_figure_widens_a_shared_axis(quantity, log):
    fit = mgus_fit()
    _, axes = plt.subplots(2, 2, sharey=True)
    fit.plot.slices(quantity, u=50, s=[1, 2, 3], log=log, ax=axes[:, 0])
    fit.plot.slices(quantity, u=80, s=[1, 5, 10], log=log, ax=axes[:, 1])
    low, high = axes[0, 1].get_ylim()
    assert high >= fit.draws(quantity, u=80, s=10).quantile(0.97, ["chain", "draw"]).max()
    assert low <= fit.draws(quantity, u=50, s=1).median(["chain", "draw"]).min()


def test_a_users_own_limits_stay():
    _, ax = plt.subplots()
    ax.set(xlim=(0, 9.99), ylim=(0, 0.2))
    mgus_fit().plot.cif(u=80, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 9.99), (0, 0.2))


def test_curves_at_the_default_times_have_numbers_at_risk_to_the_end():
    fit = small_fit()
    figure = fit.plot.slices(fit.cif(u=70), cause="death", at_risk=True)
    assert figure.axes[0].get_xticks()[-1] == 8
    assert figure.axes[0].texts[-1].get_text() == str((people().s >= 8).sum())


def test_a_log_axis_of_time_reaches_a_tick_that_it_nearly_has():
    data = bt.prepare(bt.datasets.mgus2(), **MGUS, s_range=(0, 9.95))
    fit = bt.HazardModel(data, covariates="tv(sex)").fit(draws=20, random_seed=1)
    assert fit.plot.effects(cause="death", log_s=True).axes[0].get_xlim()[1] == 10


def test_a_skewed_covariate_has_ticks_at_1_2_and_5():
    frame = people().assign(level=lambda frame: 0.3 + np.exp(frame.score).round(1))
    model = bt.HazardModel(bt.prepare(frame, **ROLES, **GRID), covariates="s(level)", segments=3)
    ticks = model.fit(draws=20, random_seed=1).plot.effects().axes[0].get_xticks()
    assert ticks.tolist() == [0.5, 1, 2, 5, 20]
