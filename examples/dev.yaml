# A small store for one machine.
#
#   elasticstore dev -f examples/dev.yaml --local /tmp/store --s3-port 9000
#   elasticstore scale --local /tmp/store --replicas 4 --wait
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: dev
spec:
  replicas: 6
  storage:
    medium: Disk
    size: 1Gi # per pod
  rescale:
    bandwidthLimit: 20Mi # slow enough to watch
