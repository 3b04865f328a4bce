# Values for prometheus-adapter's chart that serve the metrics of throughput.yaml.
# The queries are tested with a stand-in for the adapter; prometheus-adapter itself was not run.
rules:
  custom:
    - seriesQuery: elasticstore_s3_bytes_total{namespace!="",pod!=""}
      resources: {template: <<.Resource>>}
      name: {as: elasticstore_s3_bytes_per_second}
      metricsQuery: sum(rate(<<.Series>>{<<.LabelMatchers>>}[2m])) by (<<.GroupBy>>)
    - seriesQuery: elasticstore_fill_ratio{namespace!="",pod!=""}
      resources: {template: <<.Resource>>}
      name: {as: elasticstore_fill_ratio}
      metricsQuery: max(<<.Series>>{<<.LabelMatchers>>}) by (<<.GroupBy>>)
