"""A real PostgreSQL that pods reach as they would CloudNativePG's: by a Service, over TLS, with two Secrets."""

from typing import Self

from harness.kube import Namespace
from harness.postgres import PASSWORD, USER, Postgres
from harness.program import run, self_signed
from harness.store import Json

# The address of this machine in the cluster's network.
HUB = "10.77.0.1"


class ClusterPostgres(Postgres):
    def __init__(self, namespace: Namespace) -> None:
        super().__init__()
        self.namespace = namespace
        self.name = f"db{self.port}"
        self.host = f"{self.name}-rw.{namespace.name}"
        self.authority = self.folder / "ca.crt"

    def __exit__(self, *_: object) -> None:
        self.namespace.kubectl("delete", "services,endpointslices,secrets", "-l", f"database={self.name}")
        super().__exit__()

    def create(self) -> Self:
        self._issue_certificate()
        super().create()
        self._publish()
        self.put_secret("app", uri=self.cluster_uri())
        self.put_secret("ca", **{"ca.crt": self.authority.read_text()})
        return self

    def start(self) -> None:
        settings = ["ssl=on", *(f"{name}={self.folder / file}" for name, file in self._files().items())]
        options = [word for setting in settings for word in ("-c", setting)]
        self.serve("postgres", "-D", "data", "-h", f"127.0.0.1,{HUB}", "-p", self.port, "-k", self.folder, *options)

    @property
    def spec(self) -> Json:
        """For `spec.catalog.postgres`."""
        return {"secret": f"{self.name}-app", "caSecret": f"{self.name}-ca"}

    def cluster_uri(self, user: str = USER, password: str = PASSWORD, database: str = USER) -> str:
        return f"postgresql://{user}:{password}@{self.host}:5432/{database}"

    def put_secret(self, suffix: str, **fields: str) -> str:
        """Returns its name."""
        name = f"{self.name}-{suffix}"
        self.namespace.apply({"apiVersion": "v1", "kind": "Secret", "metadata": self._meta(name), "stringData": fields})
        return name

    def schemas(self, database: str = USER) -> set[str]:
        return set(self.sql("SELECT nspname FROM pg_namespace WHERE nspname LIKE 'elasticstore%'", database).split())

    @staticmethod
    def _files() -> dict[str, str]:
        return {"ssl_cert_file": "tls.crt", "ssl_key_file": "tls.key", "hba_file": "hba.conf"}

    def _issue_certificate(self) -> None:
        certificate, key, rules = (self.folder / file for file in self._files().values())
        self_signed(self.authority, self.folder / "ca.key", "keyUsage=keyCertSign")
        new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key]
        signer = ["-CA", self.authority, "-CAkey", self.folder / "ca.key"]
        extensions = ["-addext", f"subjectAltName=DNS:{self.host}", "-addext", "basicConstraints=CA:FALSE"]
        run("openssl", "req", "-x509", *new_key, *signer, "-subj", "/CN=server", *extensions, "-out", certificate)
        rules.write_text("local all all trust\nhostssl all all all scram-sha-256\n")
        for file in (certificate, key, rules):
            self.give(file)

    def _meta(self, name: str, labels: Json | None = None) -> Json:
        return {"name": name, "labels": {"database": self.name} | (labels or {})}

    def _publish(self) -> None:
        name = f"{self.name}-rw"
        service = {"apiVersion": "v1", "kind": "Service", "metadata": self._meta(name)}
        self.namespace.apply(service | {"spec": {"ports": [{"port": 5432}]}})
        endpoints: Json = {"apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4"}
        endpoints["metadata"] = self._meta(name, {"kubernetes.io/service-name": name})
        self.namespace.apply(
            endpoints | {"ports": [{"name": "", "port": self.port}], "endpoints": [{"addresses": [HUB]}]}
        )
