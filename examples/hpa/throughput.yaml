# Sizes the store of examples/nvme.yaml by what clients read and write, and by its fill.
# It needs the chart's PodMonitors, and prometheus-adapter with the rules in adapter-values.yaml.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: scratch
spec:
  scaleTargetRef: {apiVersion: elasticstore.dev/v1alpha1, kind: ElasticStore, name: scratch}
  minReplicas: 4 # at least replicationFactor
  maxReplicas: 20
  metrics:
    - type: Pods
      pods:
        metric: {name: elasticstore_s3_bytes_per_second}
        target: {type: AverageValue, averageValue: 500Mi}
    - type: Pods
      pods:
        metric: {name: elasticstore_fill_ratio}
        target: {type: AverageValue, averageValue: 700m}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 1800 # about as long as a shrink and a grow take together
