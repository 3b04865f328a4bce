# A store that keeps its pods' fill even by itself, as deletes skew it.
#
#   kubectl apply -f examples/balanced.yaml
#   elasticstore balance archive --threshold 1 --dry-run    # what a closer balance would take
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: archive
spec:
  replicas: 6
  storage:
    medium: Disk
    size: 100Gi
  balance:
    threshold: 5 # points of fill, either side of the mean
    maxConcurrentMoves: 2 # per pod
  rescale:
    bandwidthLimit: 100Mi
