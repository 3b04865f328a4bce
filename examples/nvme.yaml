# Six pods on local NVMe, which hold about 190Gi of objects with three copies of each.
#
#   kubectl apply -f examples/nvme.yaml
#   kubectl scale elasticstore scratch --replicas 4
#
# Clients take the endpoint and the keys from the Secret scratch-s3, with envFrom.
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: scratch
spec:
  replicas: 6
  replicationFactor: 3
  storage:
    medium: Disk
    size: 100Gi # per pod
    storageClassName: local-nvme
  rescale:
    bandwidthLimit: 500Mi # per pod and second; the rest of the link is left to clients
    maxStepDuration: 5m
