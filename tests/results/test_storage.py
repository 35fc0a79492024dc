"""Saving, loading and pickling."""

import json
import os
import pickle
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import saved_fits
import xarray as xr
from doubts import NOT_PROPORTIONAL, doubted
from small_fits import GRID, ROLES, people, small_fit

import bayestts as bt
from bayestts import _saved_names
from bayestts.results import storage
from bayestts.terms.log_hazard import from_spec, to_spec

FORMULA = "sex * scale(score) + C(site) + bs(score, df=3):treated"
VARIABLES = ["estimate", "sd", "lower", "upper"]
OPEN = {"open_group": (82, 90)}
# The arguments of prepare, of the model and of fit.
KINDS = {
    "default": ({}, {}, {}),
    "one scale": ({"u": None, "u_range": None, "width": 1}, {"segments": 4}, {"smoothing": "aic"}),
    "no draws": ({"s_range": (1, 7.5)}, {"segments": (4, 2)}, {"smoothing": (1, 2), "draws": 0}),
    "groups": ({"by": ["sex", "site"]}, {"priors": {"sd_u": 0.5}}, {}),
    "covariates": ({}, {"covariates": FORMULA}, {"smoothing": "reml"}),
    "surfaces": ({}, {"surface": {"death": "two_way", "relapse": "varying"}}, {"smoothing": "bic"}),
    "additive": ({}, {"surface": "additive", "degree": 2, "order": 1}, {}),
    "joint": ({**OPEN, "by": "sex"}, {"covariates": "score"}, {}),
    "two-step": (OPEN, {"ungroup": "two_step"}, {}),
}


def assert_same_answers(first, second, frame):
    assert type(first) is type(second)
    assert repr(first) == repr(second)
    for table in (lambda x: x.summary(), lambda x: x.coefficients(), lambda x: x.data.report):
        pd.testing.assert_frame_equal(table(first), table(second), check_exact=True)
    questions = [
        lambda x: x.data.events,
        lambda x: x.hazard(),
        lambda x: x.rmtl(s=5, given=2),
        lambda x: x.predict(frame, s=[3, 7]),
    ]
    for ask in questions:
        xr.testing.assert_identical(ask(first), ask(second))


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bt.load(folder / "fit.nc")


@pytest.fixture
def saved(tmp_path):
    small_fit("treated + log(site)").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_answers_the_same_after_loading_and_pickling(kind, tmp_path):
    for_data, for_model, for_fit = KINDS[kind]
    data = bt.prepare(people(), **ROLES | GRID | for_data)
    model = bt.HazardModel(data, **{"segments": (2, 3)} | for_model)
    options = {"draws": 12, "random_seed": 2**70, "cores": 1} | for_fit
    fit, frame = model.fit(**options), people(6, seed=1).assign(score=np.linspace(-1, 1, 6))
    loaded = reloaded(fit, tmp_path)
    assert_same_answers(loaded, fit, frame)
    if kind in ("default", "covariates", "joint"):
        assert_same_answers(pickle.loads(pickle.dumps(fit)), fit, frame)
        xr.testing.assert_identical(reloaded(loaded, tmp_path).check(), fit.check())
        again = pickle.loads(pickle.dumps(model)).fit(**options)
        assert_same_answers(again, fit, frame)


@pytest.mark.parametrize(
    "labels",
    [
        (1, 2),
        (0.5, 2),
        (False, True),
        ("1", "2"),
        (7, "other"),
        (2**70, -1),
        ("d\xe9c\xe8s/\u6b7b", '"<a>\n\\'),
        ("a\0b", "c\udce9"),
        (pd.Timestamp("2020"), pd.Interval(0, 5)),
    ],
    ids=ascii,
)
def test_labels_keep_their_type(labels, tmp_path):
    frame = people(500)
    options = np.array([*labels, "censored"], dtype=object)
    frame["event"] = pd.Series(options[pd.factorize(frame.event, sort=True)[0] - 1], dtype=object)
    frame["arm/x"] = pd.Series(options[frame.site - 1], dtype=object)
    data = bt.prepare(frame, s="s", event="event", censored="censored", by="arm/x", width=1)
    fit = bt.HazardModel(data, segments=2).fit(draws=5)
    loaded = reloaded(fit, tmp_path)
    assert [(x, type(x)) for x in loaded.data.causes] == [(x, type(x)) for x in data.causes]
    xr.testing.assert_identical(loaded.cif(), fit.cif())
    xr.testing.assert_identical(loaded.predict(frame.head()), fit.predict(frame.head()))


def test_warnings_and_a_readers_report_are_kept(tmp_path):
    frame = people(300)
    frame.loc[0, "event"] = "rare"
    frame.attrs["report"] = [{"reason": "unknown", "action": "dropped", "rows": np.int64(2)}]
    with pytest.warns(bt.ConvergenceWarning):
        fit = bt.HazardModel(bt.prepare(frame, **ROLES, **GRID), segments=2).fit(draws=5)
    loaded = reloaded(fit, tmp_path)
    assert "too few events" in repr(loaded)
    assert loaded.data.report.rows.tolist() == [2]


def test_plain_xarray_reads_the_file(saved):
    fit = bt.load(saved)
    with xr.open_datatree(saved) as tree:
        assert tree.attrs["format_version"] == 4
        assert json.loads(tree.attrs["spec"])["data"]["causes"] == ["death", "relapse"]
        np.testing.assert_array_equal(tree["data"].events[0], fit.data.events)
        beta = fit.coefficients().estimate["relapse"]
        np.testing.assert_array_equal(tree["cause_1"].beta.sel(term=beta.index.tolist())[0], beta)


def test_nothing_in_the_file_grows_with_the_people(tmp_path):
    def layout(n):
        frame = people(n).assign(name="Jane Doe").set_axis([f"patient {i}" for i in range(n)])
        model = bt.HazardModel(bt.prepare(frame, **ROLES, **GRID), covariates="score", segments=2)
        fit = model.fit(smoothing=(1, 1), draws=3)
        fit.save(tmp_path / "fit.nc")
        for content in ((tmp_path / "fit.nc").read_bytes(), pickle.dumps(fit)):
            assert b"Jane" not in content and b"patient" not in content
            assert frame.s.min().tobytes() not in content
        groups = storage.read(tmp_path / "fit.nc").nodes
        assert groups.pop("followed").sizes["cell"] <= 40
        return [dict(x.sizes) for x in groups.values()]

    assert layout(400) == layout(3000)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_earlier_file_whole(saved, monkeypatch, error):
    def interrupted(self, path, **options):
        Path(path).write_bytes(b"half a file")
        raise error

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(error):
        small_fit().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_over_a_loaded_file_through_a_link_keeps_its_permissions(saved):
    earlier, link = bt.load(saved), saved.with_name("link.nc")
    link.symlink_to(saved)
    saved.chmod(0o600)
    small_fit().save(str(link))
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert (len(earlier.coefficients()), len(bt.load(saved).coefficients())) == (4, 0)


@contextmanager
def bound_by_permissions():
    """As an ordinary user, if the tests run as root, whom permissions do not stop."""
    if os.geteuid() != 0:
        yield
        return
    os.seteuid(65534)
    try:
        yield
    finally:
        os.seteuid(0)


@pytest.fixture
def open_folder():
    """Unlike ``tmp_path``, it lies where any user can reach it."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o777)
        yield Path(name)


@pytest.mark.parametrize(("file_mode", "folder_mode"), [(0o444, 0o777), (0o666, 0o555)])
def test_a_read_only_file_or_folder_is_left_as_it_is(open_folder, file_mode, folder_mode):
    path, other = open_folder / "fit.nc", small_fit("treated + log(site)")
    small_fit().save(path)
    before = path.read_bytes()
    path.chmod(file_mode)
    open_folder.chmod(folder_mode)
    with pytest.raises(bt.DataError, match="read-only"), bound_by_permissions():
        other.save(path)
    assert path.read_bytes() == before and list(open_folder.iterdir()) == [path]


def test_a_file_that_may_not_be_read(open_folder):
    small_fit().save(open_folder / "fit.nc")
    (open_folder / "fit.nc").chmod(0)
    load = bt.load  # imported now, while the package may still be read
    with pytest.raises(bt.DataError, match="no permission"), bound_by_permissions():
        load(open_folder / "fit.nc")


def test_bad_paths(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    cases = [(tmp_path, "folder"), (tmp_path / "a" / "b", "not exist"), (tmp_path / "pipe", "pipe")]
    for path, message in [*cases, (None, "file name")]:
        with pytest.raises(bt.DataError, match=message):
            small_fit().save(path)
        with pytest.raises(bt.DataError, match="file"):
            bt.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("age,years\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps(small_fit())),
        lambda path: xr.Dataset({"a": ("x", [1])}).to_netcdf(path, engine="h5netcdf"),
        lambda path: xr.Dataset({"a": ("x", [1])}).to_netcdf(path, engine="scipy"),
        lambda path: h5py.File(path, "w").close(),
    ],
)
def test_foreign_files(write, tmp_path):
    write(tmp_path / "other.nc")
    with pytest.raises(bt.DataError, match=r"other\.nc .*not a fit saved by bayestts"):
        bt.load(tmp_path / "other.nc")


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.999])
def test_truncated_files(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(bt.DataError, match="damaged"):
        bt.load(saved)


def test_damage_anywhere_is_noticed(saved):
    """Zeros in HDF5's heap of text, which starts with GCOL, send its own reader into a loop."""
    content = saved.read_bytes()
    heap = content.index(b"GCOL")
    for start in [*range(heap, heap + 320, 16), *range(0, len(content) - 200, 997)]:
        damaged = content[:start] + bytes(64) + content[start + 64 :]
        if damaged != content:
            saved.write_bytes(damaged)
            with pytest.raises(bt.DataError, match="damaged"):
                bt.load(saved)


def test_a_copy_written_by_xarray_loads_unless_a_number_changed(saved):
    copy = saved.with_name("copy.nc")
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        tree.load().to_netcdf(copy, engine="h5netcdf")
    xr.testing.assert_identical(bt.load(copy).cif(), bt.load(saved).cif())
    with h5py.File(copy, "r+") as file:
        file["cause_0/coefficients_draws"][0, 0, 0, 0, 0] += 1e-12
    with pytest.raises(bt.DataError, match="has changed"):
        bt.load(copy)


def test_a_number_that_another_program_changed_in_place_is_noticed(saved):
    """HDF5 cuts off the seal when it closes the file, so only the checksum can tell."""
    with h5py.File(saved, "r+") as file:
        file["cause_0/coefficients"][0, 0, 0] += 1
    with pytest.raises(bt.DataError, match="has changed"):
        bt.load(saved)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"format_version": 5}, "newer bayestts.*Upgrade"),
        ({"format": "other"}, "not a fit|damaged"),
        ({"kind": "RMTLFit"}, "damaged"),
        ({"spec": "{}"}, "damaged"),
        ({"format_version": "one"}, "damaged"),
    ],
)
def test_newer_and_altered_files(saved, attrs, message):
    with h5py.File(saved, "r+") as file:
        file.attrs.update(attrs)
    with pytest.raises(bt.DataError, match=message):
        bt.load(saved)


@pytest.mark.parametrize(
    "change",
    [
        lambda spec, groups: groups.pop("cause_1"),
        lambda spec, groups: spec["data"]["causes"].append("third"),
        lambda spec, groups: spec["data"]["grid"]["s"].update(width=0.5),
        lambda spec, groups: spec["data"]["grid"]["s"].update(width=0),
        lambda spec, groups: spec.update(causes=None),
        lambda spec, groups: spec["causes"][0][0]["log_hazard"]["surface"].update(type="Path"),
    ],
)
def test_parts_that_do_not_fit_together(saved, change):
    kind, spec, groups = storage.read(saved)
    change(spec, groups)
    storage.write(saved, kind, spec, groups)
    with pytest.raises(bt.DataError, match="damaged"):
        bt.load(saved)


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "__import__('os').mkdir('ran')",
        "np.save('ran', site)",
        "site.tofile('ran')",
    ],
)
def test_a_tampered_formula_never_runs(saved, code, monkeypatch):
    monkeypatch.chdir(saved.parent)
    kind, spec, groups = storage.read(saved)
    tampered = json.loads(json.dumps(spec).replace("log(site)", code))
    storage.write(saved, kind, tampered, groups)  # with a valid checksum
    with pytest.raises(bt.DataError, match="altered"):
        bt.load(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_an_unknown_kind_of_fit(tmp_path):
    storage.write(tmp_path / "fit.nc", "FrailtyFit", {}, {})
    with pytest.raises(bt.DataError, match=r"'FrailtyFit'.*Upgrade"):
        bt.load(tmp_path / "fit.nc")


def test_a_file_of_format_version_1_gives_the_answers_that_it_gave_when_saved():
    """The file has groups, an open group and a formula. Never write it again."""
    folder = Path(__file__).parents[1] / "saved"
    fit, expected = bt.load(folder / "v1-hazard.nc"), pd.read_csv(folder / "v1-hazard.csv")
    frame = pd.DataFrame({"u": [55, 86], "sex": ["F", "M"], "score": [-1, 0.5], "site": [1, 2]})
    for quantity, rows in expected.groupby("quantity"):
        found = fit.predict(frame, quantity, s=[2, 7]).to_dataframe()
        np.testing.assert_allclose(found[VARIABLES], rows[VARIABLES], rtol=1e-5)


@pytest.mark.parametrize("name", ["v1-hazard", "v1-reml"])
@pytest.mark.arviz
def test_version_1_keeps_its_checks_and_tables_also_when_saved_again(name, tmp_path):
    """The answers are those of the release that wrote the files."""
    folder = Path(__file__).parents[1] / "saved"
    expected = json.loads((folder / "v1-answers.json").read_text())[name]
    bt.load(folder / f"{name}.nc").save(tmp_path / "again.nc")
    for fit in map(bt.load, (folder / f"{name}.nc", tmp_path / "again.nc")):
        check, trace = fit.check(), fit.to_arviz()
        found = {"p_value": check.p_value, "ed": fit.summary().ed}
        found["expected_s"] = fit.check(along="s").expected_s
        found |= {
            "coefficients": fit.coefficients(),
            "log_likelihood": trace["log_likelihood"]["events"].sum(),
        }
        for key, values in found.items():
            np.testing.assert_allclose(values, expected[key], atol=1e-5)


def test_a_file_grows_with_the_parameters_not_with_the_levels_squared(tmp_path):
    frame = bt.datasets.mgus2().assign(centre=lambda x: x["id"] % 40)
    data = bt.prepare(frame, u="age", s="years", event="outcome", censored="censored")
    with pytest.warns(bt.ConvergenceWarning, match="hardly bound"):
        fit = bt.HazardModel(data, covariates="C(centre)").fit(draws=100, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 5e6
    check = bt.load(tmp_path / "fit.nc").check(along="s")
    np.testing.assert_allclose(check.expected_s.sum("s"), check.observed_s.sum("s"), rtol=0.1)


KEPT = {
    name: answers
    for path in sorted(saved_fits.FOLDER.glob("v[2-9]-answers.json"))
    for name, answers in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.arviz
def test_a_released_file_gives_its_answers_also_when_saved_again(name, tmp_path):
    fit, expected = bt.load(saved_fits.FOLDER / f"{name}.nc"), dict(KEPT[name])
    columns = expected.pop("columns")
    with doubted(NOT_PROPORTIONAL, only_if=name == "v4-rounded"):  # by chance, when it is checked
        found = saved_fits.answers(reloaded(fit, tmp_path), name)
    assert found.keys() == expected.keys()
    for key, values in found.items():
        values = values[columns] if key == "summary" else values
        # Format 3's answers for several states had the error of its own coarser integrals.
        is_integral = name.startswith("v3-states") and key in ("occupation", "given")
        tolerance = 5e-4 * max(expected[key]) if is_integral else 1e-9
        np.testing.assert_allclose(np.ravel(values), expected[key], 1e-6, tolerance, err_msg=key)


def test_a_class_and_its_fields_can_be_renamed(monkeypatch):
    @dataclass(frozen=True)
    class Intervals:
        edges: tuple

    monkeypatch.setitem(_saved_names.CLASSES, "UnequalBins", Intervals)
    spec = {"type": "UnequalBins", "breaks": [0, 1, 3]}
    assert from_spec(spec) == Intervals((0, 1, 3)) and to_spec(Intervals((0, 1, 3))) == spec


def test_every_saved_class_has_a_name_for_each_field():
    assert bt.HazardFit and bt.PCLMFit and bt.RMTLFit  # which imports their parts
    counts = {kind: len(fields(cls)) for kind, cls in _saved_names.CLASSES.items()}
    assert counts == {kind: len(names) for kind, names in _saved_names.NAMES.items()}
