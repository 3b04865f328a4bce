{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "elasticstore.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      {{- include "elasticstore.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: health}]
      from: {{ toJson .Values.networkPolicy.metricsFrom }}
{{- range .Values.networkPolicy.storeNamespaces | default (list .Release.Namespace) }}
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
  policyTypes: [Ingress]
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
{{- end }}
{{- end }}
