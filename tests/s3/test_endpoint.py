"""HTTPS, and buckets in host names."""

import socket
import ssl
from urllib.parse import urlsplit

import pytest
import yaml
from botocore.exceptions import SSLError

from harness.dev import DevStore
from harness.program import complaint, elasticstore, self_signed
from harness.store import MIB, manifest, spec
from harness.wait import until
from s3.common import keys, noise, read, refused

DOMAIN = "s3.localhost"


def issue(folder):
    self_signed(folder / "tls.crt", folder / "tls.key", f"subjectAltName=IP:127.0.0.1,DNS:{DOMAIN},DNS:*.{DOMAIN}")


@pytest.fixture
def secure(tmp_path):
    issue(tmp_path)
    with DevStore(tmp_path, spec(3, s3={"domain": DOMAIN}), "--s3-tls", tmp_path) as store:
        store.authority = tmp_path / "tls.crt"
        yield store


def test_a_bucket_is_the_same_by_host_and_by_path(secure, monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: resolve("127.0.0.1", *rest))
    by_address = secure.client()
    secure.endpoint = secure.endpoint.replace("127.0.0.1", DOMAIN)
    by_host, by_path = (secure.client(s3={"addressing_style": style}) for style in ("virtual", "path"))
    assert by_host.generate_presigned_url("list_objects", {"Bucket": "data"}).startswith(f"https://data.{DOMAIN}:")
    by_host.create_bucket(Bucket="data")
    # Over HTTPS boto3 sends its bodies in chunks, with the checksum in a trailer.
    body = noise(9 * MIB)
    (secure.folder / "body").write_bytes(body)
    by_host.upload_file(str(secure.folder / "body"), "data", "k", ExtraArgs={"Tagging": "a=1"})
    by_host.copy_object(Bucket="data", Key="data/copy", CopySource="data/k")
    by_host.delete_object_tagging(Bucket="data", Key="k")
    by_host.delete_bucket_lifecycle(Bucket="data")
    for client in by_host, by_path, by_address:
        assert (keys(client, "data"), read(client, "data", "data/copy")) == (["data/copy", "k"], body)
        assert [bucket["Name"] for bucket in client.list_buckets()["Buckets"]] == ["data"]
    with refused("NoSuchBucket"):
        keys(by_host, "other")


def test_a_new_certificate_is_taken_up_and_a_broken_one_passed_over(secure):
    address = ("127.0.0.1", urlsplit(secure.endpoint).port)
    first, kept = secure.authority.read_text(), secure.client()
    kept.create_bucket(Bucket="data")
    (secure.folder / "next").mkdir()
    issue(secure.folder / "next")
    (secure.folder / "next/tls.key").replace(secure.folder / "tls.key")
    until("a warning", lambda: "tls.key is not the key" in secure.log())
    assert ssl.get_server_certificate(address) == first
    arguments = ["-f", secure.folder / "spec.yaml", "--local", secure.folder / "other", "--s3-tls", secure.folder]
    assert "tls.key is not the key" in complaint(elasticstore("dev", *arguments, "--s3-port", 0, check=False))

    (secure.folder / "next/tls.crt").replace(secure.authority)
    until("the new certificate", lambda: ssl.get_server_certificate(address) == secure.authority.read_text())
    assert keys(secure.client(), "data") == []
    secure.authority = secure.folder / "first.crt"
    secure.authority.write_text(first)
    with pytest.raises(SSLError):
        keys(secure.client(), "data")


@pytest.mark.parametrize("domain", ["", "S3.test", "s3.test:9000", "https://s3.test", "*.test", "a..b", "0.0.1"])
def test_a_domain_is_a_dns_name(tmp_path, domain):
    (tmp_path / "spec").write_text(yaml.safe_dump(manifest("test", spec(3, s3={"domain": domain}))))
    assert "spec.s3.domain" in complaint(elasticstore("validate", "-f", tmp_path / "spec", check=False))
