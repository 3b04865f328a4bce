# The image of the operator, and of the storage pods that it starts.
image:
  repository: elasticstore
  # Defaults to the chart's appVersion.
  tag: ""
  # For the operator's own pods.
  pullPolicy: IfNotPresent

# The image of each store's catalog. It must have `etcd` on its PATH.
etcdImage: registry.k8s.io/etcd:3.6.16-0

# Operator pods. One leads and the others stand by; stores serve while there is none.
replicas: 1

# Whether to leave alone all stores but those in the release's namespace. The operator then has no right
# outside it but to watch nodes. No two operators may watch one namespace.
singleNamespace: false

# Secrets for pulling the operator's image. A store names its own in spec.pod.imagePullSecrets.
imagePullSecrets: []

monitoring:
  # These two need the Prometheus Operator.
  podMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Labels by which your Prometheus picks its PodMonitors and rules.
  labels: {}
  interval: 15s
  # Goes before docs/runbook.md in the alerts' links, such as the URL of your copy of the repository.
  runbookBaseUrl: ""

# Lets into the operator's and the stores' pods only what they need.
networkPolicy:
  enabled: false
  # The namespaces that have stores; the release's if empty.
  storeNamespaces: []
  # Who may use S3, as NetworkPolicy peers. By default, the pods in the store's namespace.
  s3From:
    - podSelector: {}
  # Who may read the metrics. By default, any pod.
  metricsFrom:
    - namespaceSelector: {}

# A RUST_LOG filter for the operator, such as `info,elasticstore=debug`.
logLevel: info

# These three apply to the operator's pods. A store's pods take theirs from its spec.pod.
# Unless you set a memory request or limit of your own, the limit is 2Gi. docs/production.md says how to size it.
resources:
  requests:
    cpu: 50m
    memory: 128Mi
nodeSelector: {}
tolerations: []
