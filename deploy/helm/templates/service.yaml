apiVersion: v1
kind: Service
metadata:
  {{- include "enforcer.metadata" (dict "root" .) | nindent 2 }}
spec:
  clusterIP: None
  # A worker that is recovering has metrics worth seeing.
  publishNotReadyAddresses: true
  selector:
    {{- include "enforcer.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
{{- if .Values.api.enabled }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "enforcer.metadata" (dict "root" . "suffix" "-api") | nindent 2 }}
spec:
  selector:
    {{- include "enforcer.selector" . | nindent 4 }}
  ports:
    - {name: api, port: {{ int .Values.api.port }}, targetPort: api}
{{- end }}
