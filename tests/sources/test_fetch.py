"""Downloads from Zenodo and the web, and unpacking."""

import hashlib
import io
import json
import tarfile
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest

import archive_files
from subgridbench.errors import UserError
from subgridbench.sources import unpack
from subgridbench.sources.fetch import Wanted, locate
from subgridbench.sources.prepare import prepare
from subgridbench.sources.sam.ng_aqua import ARCHIVE

WANTED = Wanted(("a/one.nc", "two.nc"), 7, "run.tar.gz", 10**6, 10**6)
ONE = np.random.default_rng(0).bytes(50_000)


def tar(members, links=()):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz", compresslevel=1) as archive:
        for name, target in links:
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, target
            archive.addfile(link)
        for name, content in members.items():
            item = tarfile.TarInfo(name)
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    return buffer.getvalue()


def zipped(members, links=()):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, target in links:
            link = zipfile.ZipInfo(name)
            link.external_attr = 0o120777 << 16
            archive.writestr(link, target)
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


RUN = tar({"top/a/one.nc": ONE, "top/a/._one.nc": b"x", "top/two.nc": b"2", "top/big": b"3"})
KINDS = pytest.mark.parametrize(("make", "name"), [(tar, "run.tgz"), (zipped, "run.zip")])


def publish(hub, content, wanted=WANTED, md5=None):
    """As Zenodo's records API lists a record's files."""
    address = f"/api/records/{wanted.record}/files/{wanted.upload}/content"
    entry = {
        "key": wanted.upload,
        "size": len(content),
        "checksum": f"md5:{md5 or hashlib.md5(content).hexdigest()}",
        "links": {"self": hub.url + address},
    }
    other = entry | {"key": "cases.zip", "links": {"self": f"{hub.url}/unwanted"}}
    hub.web[f"/api/records/{wanted.record}"] = json.dumps({"files": [other, entry]}).encode()
    hub.web[address] = content


def test_ng_aqua_from_zenodo_is_the_same_as_from_its_folder(hub, tmp_path):
    folder = archive_files.write_ng_aqua(tmp_path / "NG", times=3)
    publish(hub, tar({f"x/{n}": (folder / n).read_bytes() for n in ARCHIVE.names}), ARCHIVE)
    fetched = prepare("ng-aqua").metadata.fingerprint
    assert prepare("ng-aqua", folder, overwrite=True).metadata.fingerprint == fetched


def test_a_download_goes_on_from_where_an_earlier_run_was_cut(hub, capsys):
    publish(hub, RUN)
    hub.faults = {"/records/7": [429, 500], "/content": ["cut", *[503] * 50]}
    with pytest.raises(UserError, match="it resumes"):
        locate(WANTED, None)
    assert capsys.readouterr().err.startswith("Download: ")
    hub.faults = {"/content": ["cut"] * 6}
    one, two = locate(WANTED, None)
    assert (one.read_bytes(), two.read_bytes()) == (ONE, b"2")
    assert hub.ranges[0] == len(RUN) // 2
    assert hub.ranges == sorted(set(hub.ranges))
    assert not list(two.parent.rglob("big"))
    hub.served.clear()
    assert locate(WANTED, None) == [one, two]
    assert hub.served == ["/api/records/7"]


def test_a_record_that_is_not_as_expected_is_refused(hub):
    with pytest.raises(UserError, match="does not exist"):
        locate(WANTED, None)
    publish(hub, RUN, md5="0" * 32)
    with pytest.raises(UserError, match="checksum"):
        locate(WANTED, None)
    with pytest.raises(UserError, match=r"holds cases\.zip, run\.tar\.gz.*--source"):
        locate(Wanted(("x.nc",), 7, "x.nc", 0, 0), None)


def test_a_download_that_cannot_fit_is_not_started(hub, monkeypatch):
    publish(hub, RUN)
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(UserError, match="SUBGRIDBENCH_HOME"):
        locate(WANTED, None)
    assert hub.served == ["/api/records/7"]


def test_a_source_may_be_the_url_of_an_archive_or_of_a_folder(hub, tmp_path):
    hub.web |= {"/run.tar.gz": RUN, "/run/a/one.nc": ONE, "/run/two.nc": b"2"}
    hub.commit("dataset", "me/copy", {"in/run.tar.gz": RUN})
    (tmp_path / "run.tar.gz").write_bytes(RUN)
    for url in (
        f"{hub.url}/run.tar.gz?download=1",
        f"{hub.url}/run/",
        "hf://datasets/me/copy/in/run.tar.gz",
        (tmp_path / "run.tar.gz").as_uri(),
    ):
        assert [path.read_bytes() for path in locate(WANTED, url)] == [ONE, b"2"]
    hub.web["/run/two.nc"] = b"22"
    assert locate(WANTED, f"{hub.url}/run/")[1].read_bytes() == b"22"


@KINDS
def test_an_archive_never_unpacks_outside_its_folder(tmp_path, make, name):
    members = {"../a/one.nc": b"1", f"{tmp_path}/two.nc": b"2", "out/three": b"3", "../four": b"4"}
    (tmp_path / name).write_bytes(make(members, [("out", str(tmp_path)), ("b/two.nc", "..")]))
    unpack.unpack(tmp_path / name, WANTED.names, tmp_path / "in")
    written = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*") if not p.is_dir()}
    assert written == {name, "in/a/one.nc", "in/two.nc"}


@KINDS
def test_a_bad_archive_is_refused_and_leaves_nothing(tmp_path, home, monkeypatch, make, name):
    monkeypatch.setattr(unpack, "ALWAYS_ALLOWED", 1000)
    monkeypatch.setattr(unpack, "MAX_EXPANSION", 50)
    monkeypatch.setattr(unpack, "MAX_MEMBERS", 20)
    whole = make({"a/one.nc": ONE, "two.nc": b"2"})
    for content, message in {
        make({"a/one.nc": bytes(1 << 20), "two.nc": b"2"}): "expands over",
        make({str(n): b"" for n in range(30)}): "over 20 members",
        make({"x/two.nc": b"1", "y/two.nc": b"2"}): "both x/two.nc and y/two.nc",
        make({"two.nc": b"2"}): "holds no a/one.nc",
        whole[: len(whole) // 2]: "cut short",
        whole[:9000] + b"flip" + whole[9004:]: "again",
    }.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(UserError, match=message):
            locate(WANTED, str(tmp_path / name))
        assert not list(home.rglob("*.nc"))
