{{- define "elasticstore.commonEgress" }}
    # DNS, which is on 5353 in OpenShift.
    - ports: [{port: 53, protocol: UDP}, {port: 53}, {port: 5353, protocol: UDP}, {port: 5353}]
    # CloudNativePG's servers and poolers in the stores' namespaces.
    - ports: [{port: 5432}]
      to:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ .Values.networkPolicy.storeNamespaces | default (list .Release.Namespace) | toJson }}
          podSelector:
            matchExpressions: [{key: cnpg.io/cluster, operator: Exists}]
    {{- range .Values.networkPolicy.extraEgress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
{{- $namespaces := .Values.networkPolicy.storeNamespaces | default (list .Release.Namespace) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "elasticstore.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      {{- include "elasticstore.selector" . | nindent 6 }}
  policyTypes: [Ingress{{ if $.Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: health}]
      from: {{ toJson .Values.networkPolicy.metricsFrom }}
    # No selector matches the API server.
    - ports: [{port: webhook}]
  {{- if .Values.networkPolicy.egress }}
  egress:
    # The API server.
    - ports: [{port: 443}, {port: 6443}]
    - ports: [{port: 7000}, {port: 2379}]
      to:
        - namespaceSelector:
            matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: {{ toJson $namespaces }}}]
          podSelector:
            matchLabels: {app.kubernetes.io/name: elasticstore}
    {{- include "elasticstore.commonEgress" . }}
  {{- end }}
{{- range $namespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $.Release.Name }}-stores
  {{- include "elasticstore.labels" $ | nindent 2 }}
  namespace: {{ quote . }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: elasticstore}
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [storage, catalog]}]
  policyTypes: [Ingress{{ if $.Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: s3}]
      from: {{ toJson $.Values.networkPolicy.s3From }}
    - ports: [{port: health}]
      from: {{ toJson $.Values.networkPolicy.metricsFrom }}
    - ports: [{port: agent}, {port: client}, {port: peer}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: elasticstore}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $.Release.Namespace }}}
          podSelector:
            matchLabels:
              {{- include "elasticstore.selector" $ | nindent 14 }}
  {{- if $.Values.networkPolicy.egress }}
  egress:
    - ports: [{port: 7000}, {port: 2379}, {port: 2380}]
      to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: elasticstore}
    {{- include "elasticstore.commonEgress" $ }}
  {{- end }}
{{- end }}
{{- end }}
