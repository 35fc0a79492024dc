"""What the tests of ``sample()`` share."""

QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 30, "tune": 60, "chains": 2, **QUIET}


def assert_sound(posterior, draws=4000):
    summary = posterior.summary()
    assert summary["divergences"].sum() == 0 and summary["r_hat"].max() < 1.01
    assert summary["ess_bulk"].min() > 0.25 * draws


def assert_agree(exact, quick, where=True):
    for limit in ("lower", "upper"):
        gap = (abs(exact[limit] - quick[limit]) / exact.sd).where(where)
        assert gap.mean([dim for dim in gap.dims if dim != "cause"]).max() < 0.15
