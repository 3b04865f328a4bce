apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "elasticstore.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "elasticstore.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "elasticstore.selector" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "elasticstore.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "elasticstore.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [operator{{ if .Values.singleNamespace }}, --single-namespace{{ end }}]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: ELASTICSTORE_IMAGE
              value: {{ include "elasticstore.image" . | quote }}
            - name: ELASTICSTORE_ETCD_IMAGE
              value: {{ .Values.etcdImage | quote }}
            - name: RUST_LOG
              value: {{ .Values.logLevel | quote }}
          ports:
            - {name: health, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /livez, port: health}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            {{- $resources := deepCopy (.Values.resources | default dict) }}
            {{- /* A default in values.yaml would make the pod invalid for anyone who requests more than that. */}}
            {{- if eq (dig "requests" "memory" "" $resources | toString) "128Mi" }}
            {{- $resources = merge $resources (dict "limits" (dict "memory" "2Gi")) }}
            {{- end }}
            {{- toYaml $resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      # A standby is of most use on another node.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "elasticstore.selector" . | nindent 14 }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
