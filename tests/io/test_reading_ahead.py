"""Inflating and reading on threads give what a plain read gives."""

import gzip
import threading
from itertools import count
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from nipype_dmopt.io.images.streams import inflate
from nipype_dmopt.io.images.streams.ahead import ahead
from tests.helpers import Study, finish, load, start, statmap


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize("piece", [7, 1000, 10**6])
def test_members_and_trailing_bytes_in_pieces_of_any_size(monkeypatch, threaded, piece):
    monkeypatch.setattr(inflate, "_PACKED", piece)
    monkeypatch.setattr(inflate, "_PACKED_ON_A_THREAD", piece)
    parts = [np.random.default_rng(0).bytes(5000), bytes(9000), b"", b"end"]
    packed = b"".join(map(gzip.compress, parts))
    Path("whole.gz").write_bytes(packed + bytes(50))
    source = inflate.Inflater("whole.gz", threaded=threaded)
    read = [source.read(size) for size in (0, 1, 4999, 8000, 10**6, 1)]
    assert list(map(len, read)) == [0, 1, 4999, 8000, 1003, 0]
    assert b"".join(read) == b"".join(parts)
    Path("cut.gz").write_bytes(packed[:3000])
    with pytest.raises(EOFError):
        inflate.Inflater("cut.gz", threaded=threaded).read(4000)


def test_a_reader_that_is_dropped_ends_its_thread():
    before = set(threading.enumerate())
    numbers = ahead(count(), 3)
    (thread,) = set(threading.enumerate()) - before
    assert [next(numbers) for _ in range(10)] == list(range(10))
    del numbers
    thread.join(60)
    assert not thread.is_alive()


def test_a_run_that_is_read_during_the_imports_gives_the_same_maps():

    study = Study()
    data = np.tile(study.data[0], (6, 5, 5, 1))
    data = data + np.random.default_rng(0).normal(size=data.shape)
    nib.save(nib.Nifti1Image(data.astype(np.float32), np.diag([3, 3, 3, 1])), study.bold[0])
    flags = "--tr", 2, "--smoothing-fwhm", 5
    study.fit(*flags, out="plain", method="optimized")
    assert study.bold[0].stat().st_size > 5e6
    assert not finish(start(*study.command(*flags, "--nprocs", 2, method="optimized"))).code
    assert np.array_equal(statmap("out", "a"), statmap("plain", "a"))
    assert load("out/mask.nii.gz").all()
