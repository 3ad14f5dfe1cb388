"""The checkpoint file: what goes in comes out, and nothing else does."""

import datetime
import enum
import io
import json
import os
import pickle
import signal
import struct
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as stn

from smc import CheckpointError, SMCError
from smc.checkpoint import format as checkpoint
from smc.checkpoint import values

CONTENT = {"cloud": np.arange(12.0).reshape(3, 4), "count": 7}


class Antenna(enum.Enum):
    FORE = 1
    AFT = 2


def read(path, kind="Thing"):
    with checkpoint.reading(path, kind) as content:
        return content


def same(a, b):
    if type(a) is not type(b):
        return False
    if isinstance(a, np.ndarray):
        return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    if isinstance(a, dict):
        return same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return repr(a) == repr(b) if isinstance(a, float) else a == b


@pytest.fixture
def path(tmp_path):
    checkpoint.write(tmp_path / "state.npz", "Thing", CONTENT)
    return tmp_path / "state.npz"


def rewrite(path, **members):
    with zipfile.ZipFile(path) as archive:
        held = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (held | {f"{name}.npy": data for name, data in members.items()}).items():
            archive.writestr(name, data)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


keys = st.none() | st.booleans() | st.integers() | st.text() | st.sampled_from(["$array", "$float", "header", *Antenna])
dtypes = st.sampled_from(["f8", "f4", "i8", "u1", "?", "M8[ns]"])
arrays = stn.arrays(dtypes, stn.array_shapes(min_dims=0, min_side=0, max_side=3))
leaves = keys | st.floats() | st.binary() | st.dates() | st.datetimes() | st.frozensets(st.integers()) | arrays
trees = st.recursive(leaves, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(keys, x), max_leaves=8)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(trees)
def test_values_come_back_exactly(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "tree.npz"
    checkpoint.write(path, "Thing", {"value": value})
    assert same(read(path)["value"], value)


def test_arrays_of_any_order_come_back_writable(tmp_path):
    block = np.arange(24.0).reshape(4, 6)
    content = {"a": block.T, "b": block[::2, 1::2], "c": block.astype(">f8"), "d": np.datetime64(2**62 + 1, "ns")}
    checkpoint.write(tmp_path / "c", "Thing", content)
    found = read(tmp_path / "c")
    assert all(np.array_equal(found[name], value) for name, value in content.items())
    assert found["a"].flags.writeable


def test_numpy_alone_opens_it(path):
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        assert (header["format"], header["version"], header["kind"]) == ("smctrack checkpoint", 1, "Thing")
        assert np.array_equal(file[header["content"]["cloud"]["$array"]], CONTENT["cloud"])


@pytest.mark.parametrize("name", ["state", "state.ckpt", "état 1.npz.bak"])
def test_the_path_is_used_as_given(tmp_path, name):
    checkpoint.write(str(tmp_path / name), "Thing", CONTENT)
    assert os.listdir(tmp_path) == [name]
    assert same(read(tmp_path / name), CONTENT)


def test_every_truncation_is_refused(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(CheckpointError, match="cut short" if length else "empty"):
            read(path)


def test_a_changed_byte_is_refused_or_changes_nothing(path):
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        try:
            assert same(read(path), CONTENT)  # zip has fields, such as dates, that mean nothing here
        except CheckpointError:
            refused += 1
    assert refused > 0.8 * len(whole)


def test_edits_that_keep_the_zip_valid_are_refused(path):
    whole = path.read_bytes()
    rewrite(path, cloud_0=npy(CONTENT["cloud"] + 1))
    with pytest.raises(CheckpointError, match="cloud_0 does not match its checksum"):
        read(path)
    path.write_bytes(whole)
    with np.load(path) as file:
        header = file["header"].tobytes()
    rewrite(path, header=npy(np.frombuffer(header.replace(b'"count": 7', b'"count": 8'), np.uint8)))
    with pytest.raises(CheckpointError, match="header does not match its checksum"):
        read(path)


def test_a_newer_version_asks_for_an_upgrade(path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "VERSION", 2)
        checkpoint.write(path, "Thing", CONTENT)
    with pytest.raises(CheckpointError, match=r"version 2 .* newer .* Upgrade"):
        read(path)


@pytest.mark.parametrize("write", [
    lambda file: file.write(b"time,y\n0,1.5\n"),
    lambda file: pickle.dump(CONTENT, file),
    lambda file: np.save(file, np.ones(3)),
    lambda file: np.savez(file, x=np.ones(3)),
    lambda file: np.savez(file, header=np.ones(3)),
])  # fmt: skip
def test_foreign_files_are_refused(path, write):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(CheckpointError, match=r"state\.npz: it is not a smctrack checkpoint"):
        read(path)


def test_a_pickled_member_is_never_loaded(path, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    rewrite(path, cloud_0=npy(np.array([Marker()], object)))
    with pytest.raises(CheckpointError, match="pickled"):
        read(path)
    assert not (tmp_path / "loaded").exists()


def test_absurd_claims_allocate_nothing(path):
    whole, claim = path.read_bytes(), io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    rewrite(path, cloud_0=claim.getvalue())
    with pytest.raises(CheckpointError, match="claims the shape"):
        read(path)
    sizes = whole.rindex(b"PK\x01\x02") + 20
    path.write_bytes(whole[:sizes] + struct.pack("<II", 2**32 - 2, 2**32 - 2) + whole[sizes + 8 :])
    with pytest.raises(CheckpointError, match="claims to hold more"):
        read(path)
    with open(path, "wb") as file:
        np.savez_compressed(file, header=np.zeros(10**6, np.uint8))
    with pytest.raises(CheckpointError, match="compressed"):
        read(path)


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(CheckpointError, match="no such file") as caught:
        read(tmp_path / "absent")
    assert isinstance(caught.value, FileNotFoundError)
    with pytest.raises(CheckpointError, match="folder"):
        read(tmp_path)
    with pytest.raises(CheckpointError, match="string or a Path"):
        read(0)
    with pytest.raises(SMCError, match="does not exist"):
        checkpoint.write(tmp_path / "absent" / "state", "Thing", CONTENT)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(CheckpointError, match="not a regular file"):
            read(tmp_path / "pipe")


def test_another_kind_and_absent_entries_are_named(path):
    with pytest.raises(CheckpointError, match="state of a Thing, and this is a Smoother"):
        read(path, "Smoother")
    with pytest.raises(CheckpointError, match="no entry 'lag'"), checkpoint.reading(path, "Thing") as content:
        content["lag"]


def test_what_cannot_be_stored_leaves_the_old_file(path):
    for value in (object(), np.array([None]), datetime.UTC):
        with pytest.raises(CheckpointError, match=r"Cannot save .* sensor is"):
            checkpoint.write(path, "Thing", {"sensor": value})
    assert same(read(path), CONTENT)


def test_an_unknown_enum_causes_no_import():
    with pytest.raises(CheckpointError, match=r"Colour\.RED, which this program has not defined"):
        values.decode({"$enum": ["colorsys_of_the_file", "Colour", "RED"]}, {})


SAVING = """
import itertools, sys, numpy as np
from smc.checkpoint import format as checkpoint
assert "pandas" not in sys.modules
for count in itertools.count():
    checkpoint.write(sys.argv[1], "Thing", {"cloud": np.full(200_000, float(count)), "count": count})
    count or print(flush=True)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_process_killed_while_saving_leaves_a_whole_file(tmp_path):
    """Each process is killed only once it is seen to be in the middle of a file."""
    for attempt in range(3):
        (folder := tmp_path / str(attempt)).mkdir()
        with subprocess.Popen([sys.executable, "-c", SAVING, folder / "state"], stdout=subprocess.PIPE) as child:
            try:
                assert child.stdout.readline()
                for _ in range(5000):
                    time.sleep(0.001 * (1 + attempt))
                    child.send_signal(signal.SIGSTOP)
                    os.waitpid(child.pid, os.WUNTRACED)
                    if len(os.listdir(folder)) > 1:
                        break
                    child.send_signal(signal.SIGCONT)
            finally:
                child.kill()
        assert len(os.listdir(folder)) > 1
        content = read(folder / "state")
        assert (content["cloud"] == content["count"]).all()
