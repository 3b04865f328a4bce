apiVersion: v2
name: elasticstore
description: The operator of ElasticStore, a replicated S3 store that shrinks and grows with kubectl scale
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [s3, storage, operator]
