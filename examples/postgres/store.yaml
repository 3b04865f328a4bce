# A store whose catalog is in the database of database.yaml. It has no etcd.
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata:
  name: images
  namespace: storage
spec:
  replicas: 6
  storage:
    size: 1Ti
  catalog:
    postgres:
      secret: catalog-login
      # CloudNativePG generates this one.
      caSecret: catalog-ca
      restoreWindow: 24h
