# PostgreSQL for a store's catalog, run by CloudNativePG. docs/postgres-on-kubernetes.md explains it.
#
# The Secret that CloudNativePG would generate leads past the pooler, so make one that both it and the store read:
#
#   kubectl create namespace storage
#   password=$(openssl rand -hex 24)
#   printf '%s\n' username=app "password=$password" "uri=postgresql://app:$password@catalog-pooler.storage:5432/app" |
#     kubectl -n storage create secret generic catalog-login --type=kubernetes.io/basic-auth --from-env-file=/dev/stdin
#   kubectl apply -f examples/postgres/
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: catalog
  namespace: storage
spec:
  instances: 3
  bootstrap:
    initdb:
      database: app
      owner: app
      secret: {name: catalog-login}
  postgresql:
    # Each commit waits for a standby, and a standby is promoted only if it has every commit.
    synchronous:
      method: any
      number: 1
      dataDurability: required
      failoverQuorum: true
    parameters:
      shared_buffers: 2GB
      max_connections: "200"
  certificates:
    # The pooler shows the cluster's certificate, which otherwise lists only the cluster's own Services.
    serverAltDNSNames: [catalog-pooler.storage]
  resources:
    requests: {cpu: "2", memory: 8Gi}
  storage:
    size: 100Gi
---
apiVersion: postgresql.cnpg.io/v1
kind: Pooler
metadata:
  name: catalog-pooler
  namespace: storage
spec:
  cluster: {name: catalog}
  type: rw
  instances: 2
  pgbouncer:
    poolMode: transaction
    parameters:
      max_client_conn: "10000"
      default_pool_size: "50"
