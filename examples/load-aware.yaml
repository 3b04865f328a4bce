# A store whose rescales also even out the read load. See docs/load-aware.md.
#
#   elasticstore dev -f examples/load-aware.yaml --local /tmp/store --s3-port 9000
#   elasticstore scale --local /tmp/store --replicas 4 --dry-run
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: load-aware
spec:
  replicas: 6
  storage:
    medium: Disk
    size: 1Gi # per pod
  rescale:
    weights: # only their ratios count
      load: 1
      data: 1
      duration: 1
