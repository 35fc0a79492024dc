"""What the tests of figures share: small fits, and ways to read a figure back."""

import io
from functools import cache

import numpy as np
from matplotlib.collections import QuadMesh
from matplotlib.text import Text

import bayestts as bt

MGUS = {"s": "years", "event": "outcome", "censored": "censored"}


@cache
def mgus_data(by=None, two_scales=True):
    scales = {"u": "age", "width": (4, None), "completed_age": False} if two_scales else {}
    return bt.prepare(bt.datasets.mgus2(), by=by, **scales, **MGUS)


@cache
def mgus_model(by=None, two_scales=True, covariates=None, s_scale="auto"):
    segments = (4, 5) if two_scales else 5
    data = mgus_data(by, two_scales)
    return bt.HazardModel(data, covariates=covariates, segments=segments, s_scale=s_scale)


@cache
def mgus_fit(
    by=None, two_scales=True, covariates=None, smoothing="bayes", draws=120, s_scale="auto"
):
    model = mgus_model(by, two_scales, covariates, s_scale)
    return model.fit(smoothing=smoothing, draws=draws, random_seed=1, cores=1, progressbar=False)


@cache
def open_data():
    frame = bt.datasets.flchain()
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "alive"}
    return bt.prepare(frame, width=(2, None), open_group=(90, 102), **roles)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def titles(figure):
    return [ax.get_title() for ax in panels(figure)]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def curve(ax, label):
    """The finite points of the line with that label."""
    (line,) = (x for x in ax.lines if x.get_label() == label)
    x, y = line.get_xydata().T
    return x[np.isfinite(y)], y[np.isfinite(y)]


def band_at(collection, x):
    """The lower and upper edge of a filled band."""
    points = np.vstack([path.vertices for path in collection.get_paths()])
    heights = points[np.isclose(points[:, 0], x), 1]
    return heights.min(), heights.max()


def mesh(ax):
    (found,) = (x for x in ax.collections if isinstance(x, QuadMesh))
    return found


def marks(ax, label):
    (found,) = (x for x in ax.collections if x.get_label() == label)
    return np.asarray(found.get_offsets())


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def rendered(figure, kind="png"):
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=40)
    return file.getvalue()
