import sys

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from subgridbench.data.chunks import Chunks

OURS = [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]
VALUES = np.arange(7 * 3 * 2, dtype="f4").reshape(7, 3, 2) - 20


def array(path, chunks=(3, 3, 2), compressors=OURS, **options):
    return zarr.create_array(
        path, shape=VALUES.shape, chunks=chunks, dtype="f4", compressors=compressors, **options
    )


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"chunks": (3, 2, 2)},
        {"compressors": "auto"},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"shards": (6, 3, 2)},
    ],
)
def test_zarr_and_the_direct_path_read_what_the_other_wrote(tmp_path, layout):
    ours, theirs = array(tmp_path / "ours", **layout), array(tmp_path / "theirs", **layout)
    theirs[:] = VALUES
    assert (Chunks(ours).folder is None) == bool(layout)
    for rows in (slice(0, 3), slice(3, 5), slice(5, 6), slice(6, 7)):
        Chunks(ours).write(rows, VALUES[rows])
    np.testing.assert_array_equal(ours[:], VALUES)
    for rows in (slice(None), slice(2, 7), slice(4, 5), slice(6, 99), slice(3, 3), slice(0, 7, 2)):
        np.testing.assert_array_equal(Chunks(theirs).read(rows), VALUES[rows], strict=True)


def test_a_flipped_bit_is_never_read_as_a_value(tmp_path):
    stored = array(tmp_path)
    stored[:] = VALUES
    raw = bytearray((path := tmp_path / "c/1/0/0").read_bytes())
    raw[-8] ^= 1
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="checksum"):
        Chunks(stored).read(slice(3, 4))


@pytest.mark.parametrize("endian", ["little", "big"])
def test_a_codec_is_read_from_its_stored_form_and_not_its_attributes(tmp_path, monkeypatch, endian):
    """Up to zarr 3.3 the attributes are enums, and from 3.4 they are strings."""
    stored = array(tmp_path, serializer=zarr.codecs.BytesCodec(endian=endian))
    for codec in stored.metadata.codecs[:2]:
        form = codec.to_dict()
        monkeypatch.setattr(type(codec), "to_dict", lambda _, form=form: form)
        vars(codec).update(form["configuration"])
    chunks = Chunks(stored)
    assert (chunks.folder is not None) == (endian == sys.byteorder)
    if chunks.folder:
        chunks.write(slice(0, 3), VALUES[:3])
        monkeypatch.undo()
        np.testing.assert_array_equal(zarr.open_array(tmp_path)[:3], VALUES[:3])
