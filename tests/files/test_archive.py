import zipfile

import numpy as np
import pytest

from nojump_torch import InputError
from nojump_torch.files.archive import read_archive, write_archive

ARRAYS = {"file": np.array([[1 + 2j, np.inf]]), "count": np.array(3)}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a.npz"
    write_archive(path, kind="test", version=2, arrays=ARRAYS, metadata={"name": "γ"})
    return path


def test_round_trip_and_plain_numpy(path):
    archive = read_archive(path, kind="test", version=3)
    assert (archive.version, archive.metadata) == (2, {"name": "γ"})
    np.testing.assert_equal(dict(archive.arrays), ARRAYS)
    with np.load(path) as plain:
        np.testing.assert_equal(plain["file"], ARRAYS["file"])


def test_newer_other_and_incomplete_files(path):
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        read_archive(path, kind="test", version=1)
    with pytest.raises(InputError, match="kind 'test', not 'result'"):
        read_archive(path, kind="result", version=2)
    with pytest.raises(InputError, match="no entry 'times'"):
        read_archive(path, kind="test", version=2).arrays["times"]


def test_foreign_and_missing_files(tmp_path):
    np.savez(tmp_path / "plain.npz", x=[1])
    (tmp_path / "text.npz").write_text("t,p_no")
    for name, cause in [("plain", "not a test"), ("text", "not a test"), ("no", "Cannot read")]:
        with pytest.raises(InputError, match=cause):
            read_archive(tmp_path / f"{name}.npz", kind="test", version=1)


def test_pickles_are_refused(path):
    with zipfile.ZipFile(path, "a") as archive, archive.open("x.npy", "w") as member:
        np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match="pickle"):
        read_archive(path, kind="test", version=2)


def test_no_damaged_byte_changes_a_value(path):
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x11]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                archive = read_archive(path, kind="test", version=2)
                arrays = {name: archive.arrays[name] for name in ARRAYS}
            except InputError:
                continue
            np.testing.assert_equal(arrays, ARRAYS)
