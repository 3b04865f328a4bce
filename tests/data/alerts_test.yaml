# For `promtool test rules`. Each series has a sample a minute.
rule_files: [../../charts/elasticstore/monitoring/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a healthy store sets off nothing through a long shrink and a few hiccups
    interval: 1m
    input_series:
      - {series: 'elasticstore_operator_leader{pod="a"}', values: 1x20 0x40}
      - {series: 'elasticstore_operator_leader{pod="b"}', values: 0x21 1x39}
      - {series: 'elasticstore_online_blocks{store="s",copies="0"}', values: 0x60}
      - {series: 'elasticstore_blocks{store="s",copies="3"}', values: 900x60}
      - {series: 'elasticstore_underreplicated_blocks{store="s"}', values: 0x9 40x10 0x40}
      - {series: 'elasticstore_condition{store="s",condition="Available"}', values: 0x2 1x57}
      - {series: 'elasticstore_condition{store="s",condition="Stalled"}', values: 0x60}
      - {series: 'elasticstore_waiting{store="s",reason="data"}', values: 1x57 0x2}
      - {series: 'elasticstore_waiting{store="s",reason="proof"}', values: 0x57 1x2}
      - {series: 'elasticstore_rescale_moved_bytes{store="s"}', values: 0+1000x60}
      - {series: 'elasticstore_rescale_elapsed_seconds{store="s"}', values: 0+60x60}
      - {series: 'elasticstore_rescale_estimate_seconds{store="s"}', values: 2500x60}
      - {series: 'elasticstore_volume_used_bytes{store="s",ordinal="0"}', values: 84x60}
      - {series: 'elasticstore_volume_capacity_bytes{store="s",ordinal="0"}', values: 100x60}
      - {series: 'elasticstore_catalog_used_bytes{store="s"}', values: 79x60}
      - {series: 'elasticstore_catalog_limit_bytes{store="s"}', values: 100x60}
      - {series: 'elasticstore_backup_timestamp_seconds{store="s"}', values: 0x20 1200x20 2400x18}
      - {series: 'elasticstore_backup_interval_seconds{store="s"}', values: 300x60}
      - {series: 'elasticstore_sweep_withheld_bytes{store="s",ordinal="0"}', values: 0x60}
      - {series: 'elasticstore_census_timestamp_seconds{store="s"}', values: 0+60x60}
      - {series: 'elasticstore_reconcile_errors_total{store="s"}', values: 0x9 1+1x3 4x46}
    promql_expr_test: &silence
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 1h, exp_samples: []}

  - name: a store that is paused in mid-rescale sets off nothing
    interval: 1m
    input_series:
      - {series: elasticstore_operator_leader, values: 1x60}
      - {series: 'elasticstore_phase{store="s",phase="Paused"}', values: 1x60}
      - {series: 'elasticstore_waiting{store="s",reason="pause"}', values: 1x60}
      - {series: 'elasticstore_waiting{store="s",reason="data"}', values: 0x60}
      - {series: 'elasticstore_rescale_moved_bytes{store="s"}', values: 500x60}
      - {series: 'elasticstore_rescale_elapsed_seconds{store="s"}', values: 100+60x60}
      - {series: 'elasticstore_rescale_estimate_seconds{store="s"}', values: 200x60}
    promql_expr_test: *silence

  - name: a store that is stopped sets off nothing
    interval: 1m
    input_series:
      - {series: elasticstore_operator_leader, values: 1x60}
      - {series: 'elasticstore_phase{store="s",phase="Stopped"}', values: 1x60}
      - {series: 'elasticstore_condition{store="s",condition="Available"}', values: 0x60}
    promql_expr_test: *silence

  - name: each trouble sets off its own alert, on time
    interval: 1m
    input_series:
      - {series: elasticstore_operator_leader, values: 1x60}
      # Its only other copies are parked.
      - {series: 'elasticstore_blocks{store="lost",copies="0"}', values: 0x60}
      - {series: 'elasticstore_online_blocks{store="lost",copies="0"}', values: 2x60}
      - {series: 'elasticstore_underreplicated_blocks{store="short"}', values: 7x60}
      - {series: 'elasticstore_condition{store="worn",condition="DiskFailing"}', values: 1x60}
      - {series: 'elasticstore_condition{store="down",condition="Available"}', values: 0x60}
      - {series: 'elasticstore_condition{store="refused",condition="Stalled"}', values: 1x60}
      - {series: 'elasticstore_catalog_member_up{store="thin",member="thin-etcd-1"}', values: 0x60}
      - {series: 'elasticstore_condition{store="hasty",condition="CatalogNotDurable"}', values: 1x60}
      - {series: 'elasticstore_condition{store="typo",condition="KeysSkipped"}', values: 1x60}
      - {series: 'elasticstore_condition{store="asleep",condition="NodesAtRisk"}', values: 1x60}
      - {series: 'elasticstore_waiting{store="stuck",reason="data"}', values: 1x60}
      - {series: 'elasticstore_rescale_moved_bytes{store="stuck"}', values: 0+100x9 900x50}
      - {series: 'elasticstore_waiting{store="unplanned",reason="data"}', values: 1x60}
      - {series: 'elasticstore_waiting{store="gated",reason="proof"}', values: 1x60}
      - {series: 'elasticstore_phase{store="late",phase="Paused"}', values: 0x60}
      - {series: 'elasticstore_rescale_elapsed_seconds{store="late"}', values: 0+60x60}
      - {series: 'elasticstore_rescale_estimate_seconds{store="late"}', values: 600x60}
      - {series: 'elasticstore_volume_used_bytes{store="geared",ordinal="0"}', values: 90x60}
      - {series: 'elasticstore_volume_used_bytes{store="geared",ordinal="9"}', values: 10x60}
      - {series: 'elasticstore_volume_capacity_bytes{store="geared",ordinal="0"}', values: 100x60}
      - {series: 'elasticstore_volume_capacity_bytes{store="geared",ordinal="9"}', values: 100x60}
      - {series: 'elasticstore_parked_pods{store="geared"}', values: 0x60}
      - {series: 'elasticstore_volume_used_bytes{store="full",ordinal="0"}', values: 80x60}
      - {series: 'elasticstore_volume_used_bytes{store="full",ordinal="1"}', values: 92x60}
      - {series: 'elasticstore_volume_capacity_bytes{store="full",ordinal="0"}', values: 100x60}
      - {series: 'elasticstore_volume_capacity_bytes{store="full",ordinal="1"}', values: 100x60}
      - {series: 'elasticstore_catalog_used_bytes{store="crowded"}', values: 81x60}
      - {series: 'elasticstore_catalog_limit_bytes{store="crowded"}', values: 100x60}
      - {series: 'elasticstore_backup_timestamp_seconds{store="unsaved"}', values: 0x60}
      - {series: 'elasticstore_backup_interval_seconds{store="unsaved"}', values: 300x60}
      - {series: 'elasticstore_backup_sent_timestamp_seconds{store="unsent"}', values: 0x60}
      - {series: 'elasticstore_backup_interval_seconds{store="unsent"}', values: 300x60}
      - {series: 'elasticstore_sweep_withheld_bytes{store="braked",ordinal="0"}', values: 900x60}
      - {series: 'elasticstore_census_timestamp_seconds{store="blind"}', values: 0x60}
      - {series: 'elasticstore_reconcile_errors_total{store="failing"}', values: 0+30x60}
    promql_expr_test:
      # The minute in which each began to fire.
      - expr: 61 - sum by (alertname, store) (count_over_time(ALERTS{alertstate="firing"}[2h]))
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="ElasticStoreBlocksWithoutCopy",store="lost"}', value: 2}
          - {labels: '{alertname="ElasticStoreUnderReplicated",store="short"}', value: 15}
          - {labels: '{alertname="ElasticStoreDiskFailing",store="worn"}', value: 1}
          - {labels: '{alertname="ElasticStoreUnavailable",store="down"}', value: 5}
          - {labels: '{alertname="ElasticStoreNeedsPerson",store="refused"}', value: 5}
          - {labels: '{alertname="ElasticStoreCatalogMemberDown",store="thin"}', value: 5}
          - {labels: '{alertname="ElasticStoreCatalogNotDurable",store="hasty"}', value: 5}
          - {labels: '{alertname="ElasticStoreKeysSkipped",store="typo"}', value: 5}
          - {labels: '{alertname="ElasticStoreNodesAtRisk",store="asleep"}', value: 1}
          - {labels: '{alertname="ElasticStoreRescaleStalled",store="stuck"}', value: 24}
          - {labels: '{alertname="ElasticStoreRescaleStalled",store="unplanned"}', value: 10}
          - {labels: '{alertname="ElasticStoreWaitingLong",store="gated"}', value: 40}
          - {labels: '{alertname="ElasticStoreRescaleLate",store="late"}', value: 26}
          - {labels: '{alertname="ElasticStoreFilling",store="full"}', value: 10}
          - {labels: '{alertname="ElasticStoreFilling",store="geared"}', value: 10}
          - {labels: '{alertname="ElasticStoreCatalogFilling",store="crowded"}', value: 10}
          - {labels: '{alertname="ElasticStoreBackupStale",store="unsaved"}', value: 46}
          - {labels: '{alertname="ElasticStoreBackupNotSent",store="unsent"}', value: 46}
          - {labels: '{alertname="ElasticStoreSweepBraked",store="braked"}', value: 5}
          - {labels: '{alertname="ElasticStoreCensusStale",store="blind"}', value: 21}
          - {labels: '{alertname="ElasticStoreReconcileErrors",store="failing"}', value: 16}

  - name: an alert outlasts a change of leader, and ends with its cause
    interval: 1m
    input_series:
      - {series: 'elasticstore_underreplicated_blocks{namespace="n",store="s",pod="a"}', values: 7x9 stale}
      - {series: 'elasticstore_underreplicated_blocks{namespace="n",store="s",pod="b"}', values: _x10 7x9 0x5}
    alert_rule_test:
      - alertname: ElasticStoreUnderReplicated
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: "n", store: s, severity: warning}
            exp_annotations:
              summary: n/s has 7 blocks with too few copies.
              runbook_url: docs/runbook.md#elasticstoreunderreplicated
      - {alertname: ElasticStoreUnderReplicated, eval_time: 20m, exp_alerts: []}

  - name: a catalog near its cap gets both remedies, and one with no cap gets no alert
    interval: 1m
    input_series:
      - {series: 'elasticstore_catalog_used_bytes{namespace="n",store="s"}', values: 90x20}
      - {series: 'elasticstore_catalog_limit_bytes{namespace="n",store="s"}', values: 100x14 300x5}
      - {series: 'elasticstore_catalog_used_bytes{namespace="n",store="relational"}', values: 9000x20}
    alert_rule_test:
      - alertname: ElasticStoreCatalogFilling
        eval_time: 12m
        exp_alerts:
          - exp_labels: {namespace: "n", store: s, severity: warning}
            exp_annotations:
              summary: >-
                The catalog of n/s is at 90% of its cap.
                Raise spec.catalog.size, or move it to PostgreSQL with spec.catalog.postgres.
              runbook_url: docs/runbook.md#elasticstorecatalogfilling
      - {alertname: ElasticStoreCatalogFilling, eval_time: 18m, exp_alerts: []}

  - name: operators that all stand by, and then are gone, have no leader
    interval: 1m
    input_series:
      - {series: 'elasticstore_operator_leader{namespace="system"}', values: 0x9 stale}
    promql_expr_test:
      - expr: count by (alertname, namespace) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{alertname="ElasticStoreNoLeader",namespace="system"}', value: 1}]
      - expr: count by (alertname, namespace) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="ElasticStoreNoLeader"}', value: 1}]

  - name: only a bucket that is near its quota sets off the alert
    interval: 1m
    input_series:
      - {series: elasticstore_operator_leader, values: 1x20}
      - {series: 'elasticstore_bucket_bytes{store="s",bucket="near"}', values: 91x20}
      - {series: 'elasticstore_bucket_quota_bytes{store="s",bucket="near"}', values: 100x20}
      - {series: 'elasticstore_bucket_bytes{store="s",bucket="roomy"}', values: 89x20}
      - {series: 'elasticstore_bucket_quota_bytes{store="s",bucket="roomy"}', values: 100x20}
      - {series: 'elasticstore_bucket_bytes{store="s",bucket="unlimited"}', values: 900x20}
    promql_expr_test:
      - expr: count by (alertname, bucket) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples: [{labels: '{alertname="ElasticStoreQuotaFilling",bucket="near"}', value: 1}]
