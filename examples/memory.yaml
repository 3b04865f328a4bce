# Four pods that keep their blocks in memory, for data that can be made again.
# A pod that is replaced comes back empty, so losing two at once loses objects.
#
#   kubectl apply -f examples/memory.yaml
#   kubectl scale elasticstore shuffle --replicas 8
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: shuffle
spec:
  replicas: 4
  replicationFactor: 2
  storage:
    medium: Memory
    size: 8Gi # per pod; counts against its memory limit
