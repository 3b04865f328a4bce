# Sizes the store of examples/nvme.yaml by its processor use. It needs metrics-server.
# The share is of spec.pod.resources.requests.cpu, which is only 100m unless you set it.
# Moving blocks takes processor time too, so a rescale counts as load; throughput.yaml has no such flaw.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: scratch
spec:
  scaleTargetRef: {apiVersion: elasticstore.dev/v1alpha1, kind: ElasticStore, name: scratch}
  minReplicas: 4 # at least replicationFactor
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 1800 # about as long as a shrink and a grow take together
