# The image of the operator, and of the storage pods that it starts.
image:
  repository: elasticstore
  # Defaults to the chart's appVersion.
  tag: ""
  # For the operator's own pods.
  pullPolicy: IfNotPresent

# The image of each store's catalog. It must have `etcd` on its PATH.
etcdImage: registry.k8s.io/etcd:3.6.16-0

# Operator pods. One leads and the others stand by; stores serve while there is none. With only one, a drain of its own
# node may fail, since nobody then answers the eviction webhook.
replicas: 2

# Whether an eviction tells the operator to empty a pod. Without it, a store's disruption budget allows no eviction, and
# only a cordon or a taint is a signal. The control plane must reach the operator's pods on port 10250.
# It is always off with singleNamespace.
evictionWebhook: true

# The taints of nodes that are about to be removed, each a key or key=value. A store empties its pods there.
leavingTaints:
  - ToBeDeletedByClusterAutoscaler
  - karpenter.sh/disrupted
  - eks.amazonaws.com/nodegroup=unschedulable
  - cloud.google.com/impending-node-termination
  - aws-node-termination-handler/spot-itn
  - aws-node-termination-handler/asg-lifecycle-termination

# Whether pods leave their user and group to the cluster, as OpenShift demands. `auto` looks for OpenShift's API.
omitPodUser: auto

# Whether to leave alone all stores but those in the release's namespace. The operator then has no right
# outside it but to read nodes, volumes and storage classes. No two operators may watch one namespace.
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
  # Also lets out only what they need. Set it where egress is denied by default.
  egress: false
  # More NetworkPolicy egress rules for them, such as for an external etcd, a managed PostgreSQL or a bucket for backups.
  extraEgress: []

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
