"""HTTPS from a Secret, and buckets in host names."""

import socket

from harness.cluster import ClusterStore
from harness.program import self_signed
from harness.store import spec


def test_a_store_serves_https_for_its_domain(namespace, tmp_path, monkeypatch):
    service, certificate, key = f"secure.{namespace.name}.svc", tmp_path / "tls.crt", tmp_path / "tls.key"
    self_signed(certificate, key, f"subjectAltName=DNS:{service},DNS:*.{service}")
    namespace.kubectl("delete", "secret", "my-certificate", "--ignore-not-found")
    namespace.kubectl("create", "secret", "tls", "my-certificate", f"--cert={certificate}", f"--key={key}")
    s3 = {"tlsSecret": "my-certificate", "domain": service}
    store = ClusterStore(namespace, "secure", spec(1, "64Mi", "Memory", replicationFactor=1, s3=s3))
    store.authority = certificate
    with store:
        assert store.endpoint == f"https://{service}:9000"
        resolve = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: resolve(service, *rest))
        by_host = store.client(s3={"addressing_style": "virtual"})
        by_host.create_bucket(Bucket="data")
        by_host.put_object(Bucket="data", Key="k", Body=b"body")
        assert store.client().get_object(Bucket="data", Key="k")["Body"].read() == b"body"
