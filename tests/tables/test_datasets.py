import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.tables.datasets import dataset, dataset_path


def test_a_data_set_has_its_published_shape_and_mean():
    sleep = dataset("SleepStudy")
    assert sleep.shape == (180, 3)
    assert sleep["Reaction"].mean() == pytest.approx(298.5079, abs=1e-4)


def test_every_bundled_file_is_credited():
    folder = dataset_path("chem").parent
    credits = (folder / "CREDITS.md").read_text(encoding="utf-8")
    assert [path.stem for path in folder.glob("*.csv") if f"`{path.stem}`" not in credits] == []


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="ergoStool"):
        dataset("stool")
