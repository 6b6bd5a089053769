"""Corpus, output and cache on S3: a moto server on loopback that fails now and then."""

import json
import logging
import os
import threading

import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from rcscme import InputError
from rcscme.storage import files, open_stage
from rcscme.storage.cache import upkeep as cache_upkeep
from rcscme.storage.output import lock
from rcscme.storage.output.ledger import open_ledger
from tests import runs
from tests.runs import audio, computed, make_corpus


class Flaky:
    """Refuses the first request of each (method, part of a path, status, code) that it is told.

    Below simple/, it has no conditional PUT.
    """

    def __init__(self):
        self.moto, self.faults = DomainDispatcherApplication(create_backend_app), []

    def __call__(self, environ, respond):
        if "HTTP_IF_NONE_MATCH" in environ and "/simple/" in environ["PATH_INFO"]:
            return self._refuse(environ, respond, "501 Not Implemented", "NotImplemented")
        for fault in self.faults:
            method, part, *answer = fault
            if (
                environ["REQUEST_METHOD"] == method
                and part in f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}"
            ):
                self.faults.remove(fault)
                return self._refuse(environ, respond, *answer)
        return self.moto(environ, respond)

    def _refuse(self, environ, respond, status, code):
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(status, [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>injected</Message></Error>".encode()]


@pytest.fixture(scope="module")
def s3():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    service = Flaky()
    server = make_server("127.0.0.1", int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2]), service, True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    files.filesystem("s3://bucket")[0].mkdir("bucket")
    yield service
    server.shutdown()


def test_run_wholly_on_s3_through_passing_errors(s3, cluster, tmp_path):
    corpus = make_corpus(tmp_path)
    runs.run(corpus, tmp_path / "local", cluster=cluster)
    for path in tmp_path.glob("[mt]*/*.wav"):
        files.write_bytes(f"s3://bucket/{path.relative_to(tmp_path)}", path.read_bytes())

    def run():
        places = {"cache": "s3://bucket/cache", "references": "s3://bucket/target"}
        return runs.run("s3://bucket/mixture", "s3://bucket/out", cluster=cluster, report=True, **places)

    # The S3 client retries the first kind itself. The others reach us.
    s3.faults += [
        ("PUT", "/cache/ilrma/", "503 Slow Down", "SlowDown"),
        ("PUT", "/cache/em/", "403 Forbidden", "AccessDenied"),
        # For the listing's look at the header, for the estimate's, and for a worker.
        *[("GET", "/mixture/1.wav", "403 Forbidden", "AccessDenied")] * 3,
        ("GET", "/target/2.wav", "403 Forbidden", "AccessDenied"),
        ("PUT", "/out/audio/0.wav", "403 Forbidden", "AccessDenied"),
    ]
    facts = run()
    assert s3.faults == []
    assert facts["recordings"] == {"total": 3, "ok": 3, "failed": 0, "warned": 0, "deferred": 0}
    assert json.loads(files.read_bytes("s3://bucket/out/run.json")) == facts
    expected = audio(tmp_path / "local")
    assert {name: files.read_bytes(f"s3://bucket/out/audio/{name}") for name in expected} == expected
    assert computed(run()) == {}

    store = open_stage("s3://bucket/out", "0", "ilrma").encoding["source"]
    content = bytearray(files.read_bytes(store))
    content[len(content) // 2] ^= 1
    files.write_bytes(store, bytes(content))
    cache = cache_upkeep.find_cache("s3://bucket/cache")
    assert [found.location for found in cache_upkeep.stores(cache) if cache_upkeep.problem_with(found)] == [
        store
    ]
    files.remove("s3://bucket/out/audio/0.wav")
    assert computed(run()) == {"stft": 1, "ilrma": 1}
    assert files.read_bytes("s3://bucket/out/audio/0.wav") == expected["0.wav"]


@pytest.mark.parametrize("folder", ["s3://bucket/leased", "s3://bucket/simple"])
def test_lease_keeps_a_second_run_out_and_a_dead_run_s_does_not(s3, monkeypatch, folder):
    monkeypatch.setattr(lock, "HEARTBEAT_S", 0.3)
    with lock.lock_output(folder), pytest.raises(lock.FolderBusyError):
        lock.lock_output(folder).__enter__()
    lease = f"{folder}/.rcscme/lock"
    assert files.state(lease) is None
    files.write_bytes(lease, b"of a killed run")
    with lock.lock_output(folder):
        assert files.read_bytes(lease) != b"of a killed run"


@pytest.mark.parametrize(
    "look", [files.StateLookup(), lambda url: files.remote_files(url.rpartition("/")[0])]
)
def test_failed_listing_is_no_empty_folder(s3, look):
    files.write_bytes("s3://bucket/listed/a.wav", b"audio")
    s3.faults.append(("GET", "prefix=listed", "400 Bad Request", "ExpiredToken"))
    with pytest.raises((InputError, PermissionError), match="injected"):
        look("s3://bucket/listed/a.wav")
    assert look("s3://bucket/listed/a.wav")


def test_run_that_lost_its_claim_leaves_the_ledger_of_the_next(s3):
    def lose_it():
        with open_ledger("s3://bucket/taken", writing=True):
            files.write_bytes(ledger, b"of the next run")
            lock.check_claim("s3://bucket/taken", "ours")

    ledger = "s3://bucket/taken/.rcscme/ledger.sqlite"
    lock.claim_output("s3://bucket/taken", "theirs")
    with pytest.raises(lock.ClaimLostError):
        lose_it()
    assert files.read_bytes(ledger) == b"of the next run"


def test_missing_bucket_is_refused_before_any_work(s3, tmp_path):
    with pytest.raises(InputError, match="output folder s3://absent/out cannot be written"):
        runs.run(make_corpus(tmp_path, 1), "s3://absent/out")
