# The image of the operator, and of the storage pods that it starts.
image:
  repository: elasticstore
  # Defaults to the chart's appVersion.
  tag: ""
  # For the operator's own pods.
  pullPolicy: IfNotPresent

# The image of each store's catalog. It must have `etcd` on its PATH.
etcdImage: registry.k8s.io/etcd:3.6.5-0

# Operator pods. One leads and the others stand by; stores serve while there is none.
replicas: 1

# A RUST_LOG filter for the operator, such as `info,elasticstore=debug`.
logLevel: info

# These three apply to the operator's pods. A store's pods take theirs from its spec.pod.
# There is no memory limit, because a plan grows with the number of blocks.
resources:
  requests:
    cpu: 50m
    memory: 128Mi
nodeSelector: {}
tolerations: []
