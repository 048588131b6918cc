import dataclasses
import errno
import os
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pytest

from robabc_jax.base.atomic import atomic_write
from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields
from robabc_jax.results.outcomes import Outcome, pack_chunk, unpack_chunk
from robabc_jax.results.posterior import Posterior, load
from robabc_jax.storage.netcdf import FORMAT_VERSION, VERSION_ATTRIBUTE

AWKWARD = [
    "I(a/b)",
    "I(a∕b)",
    "cov(x | g)",
    "Type[T.é]",
    "chain",
    "draw",
    "m_dim_0",
    "",
    ".",
    "a\x00\n",
    "温度",
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def assert_same(found, expected):
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert found == expected


def test_everything_but_the_model_round_trips(make_posterior, path):
    posterior = make_posterior(seed=2**70, warnings=("Careful.",), model=object())
    posterior.save(path)
    assert_same(load(path), dataclasses.replace(posterior, model=None))


def test_the_judgement_of_outliers_round_trips(make_posterior, make_estimate, path):
    private = {"_row_limit": 0.9, "_group_limits": {"Subject": 0.95}, "_row_word": "line"}
    private["_excused"] = np.arange(36) == 10
    posterior = make_posterior(estimate=make_estimate(_guarded_positions=(20,), **private))
    posterior.save(path)
    (outcome,) = unpack_chunk(
        pack_chunk([Outcome(label="a", status="ok", engine="", posterior=lambda: posterior)], draws=True)
    )
    for loaded in (load(path), outcome.posterior()):
        assert_same(loaded.estimate, posterior.estimate)
        assert "lines r20 and r4; Subject Zoë and Cy" in str(loaded)


def test_absent_parts_stay_absent(make_posterior, make_estimate, path):
    for estimate in (None, make_estimate(root=None, row_weights=None, rows=None)):
        posterior = make_posterior(estimate=estimate, formula=None, bandwidth=None)
        posterior.save(path)
        assert_same(load(path), posterior)


def test_any_name_shape_and_type_round_trips_and_opens_in_arviz(make_posterior, path, rng):
    draws = {"m": rng.normal(size=(2, 9, 3, 2)), "flag": rng.random((2, 9)) < 0.5}
    draws |= {name: rng.normal(size=(2, 9)).astype(np.float32) for name in AWKWARD}
    posterior = make_posterior(draws, formula="y ~ `a\x00`")
    posterior.save(path)
    assert_same(load(path), posterior)
    for group in (az.from_netcdf(path).posterior, posterior.to_arviz().posterior):
        assert len(group.data_vars) == len(draws)
        for name in ("cov(x | g)", "Type[T.é]", "m", "flag"):
            np.testing.assert_array_equal(group[name].values, draws[name], strict=True)
        assert group["m"].dims[:2] == ("chain", "draw")
        assert (group.attrs["seed"], group.attrs["method"]) == ("0", "exact")


def test_a_version_1_file_still_loads():
    posterior = load(Path(__file__).with_name("posterior_v1.nc"))
    np.testing.assert_array_equal(posterior.draws["I(a/b)"], np.arange(12.0).reshape(2, 6))
    assert posterior.settings["c2"] == np.inf
    assert posterior.terms["Type"] == ("Type[T.T2]", "Type[T.T3]")
    assert posterior.estimate.values["var(Subject)"] == 1.9
    assert posterior.estimate.guarded_groups == (("Subject", "Zoë"),)
    weights = posterior.estimate.weights()
    assert weights.index[weights["outlier"]].tolist() == ["r10", "r20"]
    assert weights.index[weights["guarded"]].tolist() == ["r20"]


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_called_so(share, posterior, path):
    posterior.save(path)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(InputError, match=r"fit\.nc.*truncated"):
        load(path)


def test_a_damaged_draw_is_noticed(posterior, path):
    posterior.save(path)
    contents = bytearray(path.read_bytes())
    contents[contents.index(posterior.draws["Intercept"][0, 0].tobytes())] ^= 1
    path.write_bytes(contents)
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_missing_foreign_and_newer_files_are_told_apart(posterior, path):
    with pytest.raises(InputError, match="Cannot read"):
        load(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="not a posterior"):
        load(path)
    h5netcdf.File(path, "w").close()
    with pytest.raises(InputError, match="not a posterior"):
        load(path)
    posterior.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs[VERSION_ATTRIBUTE] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match=f"version {FORMAT_VERSION + 1}.*upgrade"):
        load(path)


def test_a_full_disk_leaves_the_old_file_and_nothing_else(posterior, path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"Cannot write.*No space"):
        posterior.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(path):
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


def test_a_missing_folder_or_a_folder_as_the_file_is_refused(posterior, tmp_path):
    for path in (tmp_path / "missing" / "fit.nc", tmp_path):
        with pytest.raises(InputError, match="Cannot write"):
            posterior.save(path)


def test_overwriting_keeps_links_and_permissions(path):
    path.touch(0o600)
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_bytes(), path.stat().st_mode & 0o777) == (True, b"new", 0o600)


def test_warnings_keep_their_kinds_and_a_record_without_them_opens(make_posterior, make_estimate, tmp_path):
    records = (
        WarningRecord(Kind.GUARD, "r20", "Row r20 was pulled in."),
        WarningRecord(Kind.PRIOR, "x", "Far."),
    )
    posterior = make_posterior(
        estimate=make_estimate(**warning_fields(records[:1])), **warning_fields(records[1:])
    )
    posterior.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert loaded._warning_records == records and {type(text) for text in loaded.warnings} == {str}

    record = posterior._record() | {"warning_kinds": [["guard", "r20"], ["of a later release", ""]]}
    assert [each.kind for each in Posterior._from_record(record)._warning_records] == [
        Kind.GUARD,
        Kind.UNKNOWN,
    ]
    del record["warning_kinds"], record["estimate"]["warning_kinds"]
    assert Posterior._from_record(record).warnings == posterior.warnings
