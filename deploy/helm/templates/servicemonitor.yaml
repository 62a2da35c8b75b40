{{- with .Values.serviceMonitor }}{{ if .enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "enforcer.metadata" (dict "root" $ "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "enforcer.selector" $ | nindent 6 }}
  endpoints:
    - port: metrics
      interval: {{ .interval }}
      relabelings:
        # A pod's address changes with each restart, and its name does not.
        - sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
{{- end }}{{ end }}
