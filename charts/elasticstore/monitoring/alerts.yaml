# Each rule drops the operator's `pod` and `instance`, so that a change of leader does not restart its `for`.
groups:
  - name: elasticstore
    rules:
      - alert: ElasticStoreBlocksWithoutCopy
        expr: max by (namespace, store) (elasticstore_online_blocks{copies="0"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} has {{ $value }} blocks that no answering pod holds."
          runbook_url: docs/runbook.md#elasticstoreblockswithoutcopy

      - alert: ElasticStoreUnderReplicated
        expr: max by (namespace, store) (elasticstore_underreplicated_blocks) > 0
        # Longer than the default repair.gracePeriod, within which a silent pod may return.
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} has {{ $value }} blocks with too few copies."
          runbook_url: docs/runbook.md#elasticstoreunderreplicated

      - alert: ElasticStoreDiskFailing
        expr: max by (namespace, store) (elasticstore_condition{condition="DiskFailing"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A pod of {{ $labels.namespace }}/{{ $labels.store }} has a disk that fails, hangs or is far too slow."
          runbook_url: docs/runbook.md#elasticstorediskfailing

      - alert: ElasticStoreUnavailable
        expr: |
          max by (namespace, store) (elasticstore_condition{condition="Available"}) == 0
          unless max by (namespace, store) (elasticstore_phase{phase=~"Stopping|Stopped"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} does not take writes, and perhaps no reads."
          runbook_url: docs/runbook.md#elasticstoreunavailable

      - alert: ElasticStoreNeedsPerson
        expr: max by (namespace, store) (elasticstore_condition{condition="Stalled"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} cannot reach its spec by itself."
          runbook_url: docs/runbook.md#elasticstoreneedsperson

      - alert: ElasticStoreCatalogMemberDown
        expr: max by (namespace, store, member) (elasticstore_catalog_member_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} is down. {{ $labels.namespace }}/{{ $labels.store }} stops serving if two are."
          runbook_url: docs/runbook.md#elasticstorecatalogmemberdown

      - alert: ElasticStoreCatalogNotDurable
        expr: max by (namespace, store) (elasticstore_condition{condition="CatalogNotDurable"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The PostgreSQL of {{ $labels.namespace }}/{{ $labels.store }} can lose writes that it has acknowledged."
          runbook_url: docs/runbook.md#elasticstorecatalognotdurable

      - alert: ElasticStoreKeysSkipped
        expr: max by (namespace, store) (elasticstore_condition{condition="KeysSkipped"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some S3 keys of {{ $labels.namespace }}/{{ $labels.store }} are malformed, and do not work."
          runbook_url: docs/runbook.md#elasticstorekeysskipped

      - alert: ElasticStoreNodesAtRisk
        expr: max by (namespace, store) (elasticstore_condition{condition="NodesAtRisk"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} is stopped, and a node with its data is cordoned, down or gone."
          runbook_url: docs/runbook.md#elasticstorenodesatrisk

      # A paused store waits for `pause` alone, so it sets off neither of the next two.
      - alert: ElasticStoreRescaleStalled
        expr: |
          max by (namespace, store) (elasticstore_waiting{reason="data"}) == 1
          unless max by (namespace, store) (changes(elasticstore_rescale_moved_bytes[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} has blocks to move, and none is moving."
          runbook_url: docs/runbook.md#elasticstorerescalestalled

      - alert: ElasticStoreWaitingLong
        expr: max by (namespace, store, reason) (elasticstore_waiting{reason!~"data|pause"}) == 1
        # A stopping pod may take half an hour over its last requests.
        for: 40m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} is still waiting for: {{ $labels.reason }}."
          runbook_url: docs/runbook.md#elasticstorewaitinglong

      - alert: ElasticStoreRescaleLate
        expr: |
          max by (namespace, store) (elasticstore_rescale_elapsed_seconds)
            > 1.5 * max by (namespace, store) (elasticstore_rescale_estimate_seconds)
          unless max by (namespace, store) (elasticstore_phase{phase="Paused"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} has been moving blocks for {{ $value | humanizeDuration }}, far over its estimate."
          runbook_url: docs/runbook.md#elasticstorerescalelate

      - alert: ElasticStoreFilling
        expr: |
          sum by (namespace, store) (max by (namespace, store, ordinal) (elasticstore_volume_used_bytes))
            / sum by (namespace, store) (max by (namespace, store, ordinal) (elasticstore_volume_capacity_bytes))
            > 0.85
          # In a geared store the lowest ordinals fill first.
          or max by (namespace, store) (elasticstore_volume_used_bytes / elasticstore_volume_capacity_bytes) > 0.85
            and on (namespace, store) elasticstore_parked_pods
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} is {{ $value | humanizePercentage }} full."
          runbook_url: docs/runbook.md#elasticstorefilling

      - alert: ElasticStoreCatalogFilling
        expr: max by (namespace, store) (elasticstore_catalog_used_bytes / elasticstore_catalog_limit_bytes) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            The catalog of {{ $labels.namespace }}/{{ $labels.store }} is at {{ $value | humanizePercentage }} of its cap.
            Raise spec.catalog.size, or move it to PostgreSQL with spec.catalog.postgres.
          runbook_url: docs/runbook.md#elasticstorecatalogfilling

      - alert: ElasticStoreQuotaFilling
        expr: max by (namespace, store, bucket) (elasticstore_bucket_bytes / elasticstore_bucket_quota_bytes) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The bucket {{ $labels.bucket }} of {{ $labels.namespace }}/{{ $labels.store }} is at {{ $value | humanizePercentage }} of its quota."
          runbook_url: docs/runbook.md#elasticstorequotafilling

      - alert: ElasticStoreBackupStale
        expr: |
          time() - max by (namespace, store) (elasticstore_backup_timestamp_seconds)
            > 3 * max by (namespace, store) (elasticstore_backup_interval_seconds) + 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The catalog of {{ $labels.namespace }}/{{ $labels.store }} has no recent backup."
          runbook_url: docs/runbook.md#elasticstorebackupstale

      - alert: ElasticStoreBackupNotSent
        expr: |
          time() - max by (namespace, store) (elasticstore_backup_sent_timestamp_seconds)
            > 3 * max by (namespace, store) (elasticstore_backup_interval_seconds) + 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No recent backup of {{ $labels.namespace }}/{{ $labels.store }} has reached its bucket."
          runbook_url: docs/runbook.md#elasticstorebackupnotsent

      - alert: ElasticStoreSweepBraked
        expr: sum by (namespace, store) (elasticstore_sweep_withheld_bytes) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} keeps {{ $value | humanize1024 }}B of copies that its catalog does not know."
          runbook_url: docs/runbook.md#elasticstoresweepbraked

      - alert: ElasticStoreNoLeader
        expr: max by (namespace) (elasticstore_operator_leader) == 0 or absent(elasticstore_operator_leader)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator leads, so nothing is repaired and no other ElasticStore alert can fire.
          runbook_url: docs/runbook.md#elasticstorenoleader

      - alert: ElasticStoreCensusStale
        expr: time() - max by (namespace, store) (elasticstore_census_timestamp_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The blocks of {{ $labels.namespace }}/{{ $labels.store }} were last counted {{ $value | humanizeDuration }} ago."
          runbook_url: docs/runbook.md#elasticstorecensusstale

      - alert: ElasticStoreReconcileErrors
        expr: sum by (namespace, store) (rate(elasticstore_reconcile_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator keeps failing to steer {{ $labels.namespace }}/{{ $labels.store }}."
          runbook_url: docs/runbook.md#elasticstorereconcileerrors
