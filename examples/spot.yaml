# A store whose upper pods run on spot nodes, which end two minutes after their notice.
#
#   elasticstore scale spot --replicas 4 --dry-run    # says whether the data would make it
#   kubectl scale elasticstore spot --replicas 4
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: spot
spec:
  replicas: 10
  storage:
    medium: Disk
    size: 100Gi
  rescale:
    deadline: 2m
    # If three copies would take longer, pods go with two of each block on the others.
    # Losing two of those pods before the third is made loses data.
    reduceRedundancyTo: 2
