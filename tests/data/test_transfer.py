"""Stores at URLs: the real clients against loopback servers."""

import threading
from pathlib import Path

import fsspec
import numpy as np
import pytest

import hub_stub
import subgridbench
import synthetic
from subgridbench.data.store import open_store
from subgridbench.data.transfer import pull, push
from subgridbench.errors import UserError

HUB = "hf://datasets/me/toy"
CHUNK = "test/Q1/c/0/0/0"


def small(path, seed):
    return synthetic.store(path, {"test": synthetic.aquaplanet(times=4, seed=seed)})


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    return small(tmp_path_factory.mktemp("one") / "one.zarr", 1)


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return small(tmp_path_factory.mktemp("two") / "two.zarr", 2)


def heating(data):
    return open_store(data).split("test").read(slice(0, 4), ["Q1"]).fields["Q1"].numpy()


def contents(store):
    return {name: p.read_bytes() for name, p in hub_stub.files_of(Path(store.location)).items()}


@pytest.fixture(params=["hub", "web"])
def hosted(request, hub, one):
    """The store's URL, and the server's own copy of its files by a function of the key."""
    if request.param == "hub":
        hub.commit("dataset", "me/toy", contents(one))
        return HUB, hub.files("dataset", "me/toy"), CHUNK
    hub.web.update({f"/toy/{name}": raw for name, raw in contents(one).items()})
    return f"{hub.url}/toy", hub.web, f"/toy/{CHUNK}"


def test_a_model_trains_and_scores_from_a_url_as_from_the_disk(hub, toy, tmp_path):
    hub.commit("dataset", "me/toy", contents(toy))
    skills = []
    for data in (toy, HUB):
        model = subgridbench.train("linear", data, out=tmp_path / str(len(skills)))
        skills.append(subgridbench.evaluate(model, data, only="offline").skill.value)
    assert skills[0] == skills[1] > 0.3
    chunks = [name for name in hub.served if "/c/" in name]
    assert len(chunks) == len(set(chunks)) > 0


def test_xarray_reads_a_url(hosted, one):
    remote, local = (subgridbench.open_dataset(data) for data in (hosted[0], one))
    assert remote.load().identical(local.load())


@pytest.mark.parametrize("fault", [429, 500, 503, "cut"])
def test_a_passing_fault_on_one_chunk_is_tried_again(hub, hosted, one, fault):
    hub.faults[CHUNK] = [fault] * 2
    assert np.array_equal(heating(hosted[0]), heating(one))
    assert not hub.faults[CHUNK]


@pytest.mark.parametrize("fault", [404, 403, 429, 500])
def test_a_lasting_fault_on_one_chunk_is_an_error_and_never_a_fill(hub, hosted, one, fault):
    hub.faults[CHUNK] = [fault] * 1000
    with pytest.raises(UserError, match=CHUNK) as raised:
        heating(hosted[0])
    assert fault == 404 or "missing" not in str(raised.value)
    hub.faults.clear()
    assert np.array_equal(heating(hosted[0]), heating(one))


def test_a_missing_or_damaged_chunk_is_named_and_not_cached(hosted, one):
    url, files, key = hosted
    whole = files.pop(key)
    with pytest.raises(UserError, match=f"{CHUNK} is missing"):
        heating(url)
    files[key] = whole[:-9]
    with pytest.raises(UserError, match=f"{CHUNK} is damaged"):
        heating(url)
    files[key] = whole
    assert np.array_equal(heating(url), heating(one))


def test_damage_in_the_cache_heals_and_verify_does_not_trust_the_cache(hosted, one, home, refused):
    url, files, key = hosted
    heating(url)
    (cached,) = home.rglob(CHUNK)
    cached.write_bytes(b"rubbish")
    assert np.array_equal(heating(url), heating(one))
    del files[key]
    assert f"{CHUNK} is missing" in refused("data", "verify", url)


def test_a_missing_repository_or_revision_is_not_taken_for_a_missing_file(hub):
    hub.commit("dataset", "me/toy", {})
    for url, message in {
        "hf://datasets/me/other": "no dataset me/other",
        f"{HUB}@v9": "no revision 'v9'",
        "hf://me/toy": "a dataset's starts hf://datasets/",
        HUB: "has no zarr.json",
        "hf://toy": "not a hub address",
        "nosuch://toy": "cannot be read",
    }.items():
        with pytest.raises(UserError, match=message):
            open_store(url)


def test_push_and_pull_give_back_every_byte_and_a_revision_stays_put(hub, one, two, tmp_path):
    push(one, HUB)
    assert hub.private == {"me/toy"}
    files = dict(hub.files("dataset", "me/toy"))
    assert one.metadata.fingerprint in files.pop("README.md").decode()
    assert files == contents(one) | {".gitattributes": b""}
    first = list(hub.repositories["dataset", "me/toy"])[-1]
    assert np.array_equal(heating(HUB), heating(one))
    with pytest.raises(UserError, match="--overwrite"):
        push(two, HUB)
    push(two, HUB, overwrite=True)
    assert np.array_equal(heating(HUB), heating(two))
    assert contents(pull(f"{HUB}@{first}", tmp_path / "back.zarr")) == contents(one)


@pytest.mark.parametrize("commits", [1, 3, 5, 7])
def test_a_push_that_stops_shows_no_store_and_resumes(hub, one, two, monkeypatch, commits):
    monkeypatch.setattr("subgridbench.data.hub.FILES_IN_A_COMMIT", 25)
    hub.commit("dataset", "me/toy", contents(two))
    hub.commits_left = commits
    with pytest.raises(UserError, match="it resumes"):
        push(one, HUB, overwrite=True)
    if "zarr.json" in (files := hub.files("dataset", "me/toy")):
        assert contents(one).items() <= files.items()
    hub.commits_left = None
    push(one, HUB, overwrite=True)
    files = dict(hub.files("dataset", "me/toy"))
    assert files.pop("README.md")
    assert files == contents(one)
    assert hub.uploaded.count(CHUNK) == 1
    assert hub.pages > 2


def test_a_pull_that_stops_leaves_no_store_and_resumes(hub, hosted, one, tmp_path):
    hub.faults[CHUNK] = [500] * 1000
    with pytest.raises(UserError, match="it resumes"):
        pull(hosted[0], tmp_path / "back.zarr")
    assert not (tmp_path / "back.zarr").exists()
    hub.faults.clear()
    assert contents(pull(hosted[0], tmp_path / "back.zarr")) == contents(one)
    chunks = [name for name in hub.served if "/c/" in name]
    assert len(chunks) == len(set(chunks))


def test_push_leaves_other_peoples_files_alone(one, tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "thesis.tex").write_text("mine")
    with pytest.raises(UserError, match="holds something else"):
        push(one, (tmp_path / "theirs").as_uri(), overwrite=True)
    push(one, (tmp_path / "ours").as_uri())
    assert contents(open_store(tmp_path / "ours")) == contents(one)


@pytest.fixture
def s3(monkeypatch):
    """Moto, with short pages, behind a layer that injects faults and counts pages."""
    s3fs = pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.moto_server.werkzeug_app")
    from werkzeug.serving import make_server

    backend = moto.create_backend_app("s3")

    def application(environ, start):
        server.pages += "continuation-token" in environ["QUERY_STRING"]
        hit = environ["PATH_INFO"].endswith(CHUNK) and environ["REQUEST_METHOD"] != "HEAD"
        fault = server.faults.pop(0) if hit and server.faults else None
        if isinstance(fault, int):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start(f"{fault} Fault", [("Content-Length", "0")])
            return [b""]
        body = b"".join(backend(environ, start))
        return [body[: len(body) // 2] if fault else body]

    server = make_server("127.0.0.1", 0, application, threaded=True)
    server.faults, server.pages = [], 0
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "20")
    monkeypatch.setattr("subgridbench.data.retry.WAITS", (0, 0, 0))
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.server_port}",
        "key": "dummy",
        "secret": "dummy",
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"retries": {"total_max_attempts": 1}},
    }
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    s3fs.S3FileSystem().mkdir("bucket")
    yield server
    server.shutdown()
    s3fs.S3FileSystem.clear_instance_cache()


def test_s3_through_faults_and_a_paged_listing(s3, one, tmp_path, capsys):
    url = "s3://bucket/toy.zarr"
    s3.faults = [500, 429]
    push(one, url)
    assert not s3.faults
    push(one, url)
    assert "Uploading 0 of" in capsys.readouterr().err
    assert s3.pages >= 2
    for fault, message in {404: "is missing", 500: "Could not fetch"}.items():
        s3.faults = [fault] * 100
        with pytest.raises(UserError, match=message):
            heating(url)
    s3.faults = [429, 500, "cut"]
    assert np.array_equal(heating(url), heating(one))
    assert not s3.faults
    assert contents(pull(url, tmp_path / "back.zarr")) == contents(one)
    with pytest.raises(UserError, match="bucket"):
        push(one, "s3://no-such-bucket/toy.zarr")
