# A store that shrinks in seconds, by parking pods with their volumes. See docs/gears.md.
#
#   elasticstore dev -f examples/geared.yaml --local /tmp/store --s3-port 9000
#   elasticstore scale --local /tmp/store --replicas 4 --wait
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: geared
spec:
  replicas: 20
  storage:
    medium: Disk
    size: 1Gi # per pod; the first four hold one copy of everything
  layout:
    kind: springfs
    fullSize: 20
    minSize: 4
