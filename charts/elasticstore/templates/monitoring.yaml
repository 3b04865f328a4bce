{{- define "elasticstore.monitoring.metadata" -}}
{{- $metadata := include "elasticstore.metadata" .root | fromYaml -}}
name: {{ .root.Release.Name }}-{{ .suffix }}
namespace: {{ .root.Release.Namespace }}
labels:
  {{- mergeOverwrite $metadata.labels (.labels | default dict) | toYaml | nindent 2 }}
{{- end }}

{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "elasticstore.monitoring.metadata" (dict "root" . "suffix" "operator" "labels" $monitoring.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "elasticstore.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: health
      interval: {{ $monitoring.interval | quote }}
      # `namespace` is to stay the store's, and not become the operator's.
      honorLabels: true
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "elasticstore.monitoring.metadata" (dict "root" . "suffix" "storage" "labels" $monitoring.labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- if .Values.singleNamespace }}
    matchNames: [{{ .Release.Namespace | quote }}]
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: elasticstore
      app.kubernetes.io/component: storage
  podMetricsEndpoints:
    - port: health
      interval: {{ $monitoring.interval | quote }}
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance]
          targetLabel: store
        - sourceLabels: [__meta_kubernetes_pod_label_apps_kubernetes_io_pod_index]
          targetLabel: ordinal
{{- end }}

{{- if $monitoring.alerts }}
{{- $rules := .Files.Get "monitoring/alerts.yaml" }}
{{- /* Another release must neither repeat this one's alerts nor stand in for its leader. */}}
{{- $own := ternary "elasticstore_[a-z_]+" "elasticstore_operator_leader" .Values.singleNamespace }}
{{- $rules = regexReplaceAll $own $rules (printf "${0}{namespace=%q}" .Release.Namespace) | replace "\"}{" "\", " }}
{{- with $monitoring.runbookBaseUrl }}
{{- $rules = replace "runbook_url: " (printf "runbook_url: %s/" (trimSuffix "/" .)) $rules }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "elasticstore.monitoring.metadata" (dict "root" . "suffix" "alerts" "labels" $monitoring.labels) | nindent 2 }}
spec:
  {{- trim $rules | nindent 2 }}
{{- end }}

{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "elasticstore.monitoring.metadata" (dict "root" . "suffix" "dashboard" "labels" (dict "grafana_dashboard" "1")) | nindent 2 }}
data:
  elasticstore.json: |
    {{- .Files.Get "monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}
