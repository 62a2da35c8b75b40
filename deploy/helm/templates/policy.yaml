{{- if not .Values.policyConfigMap.name }}
{{- $suffix := include "enforcer.versioned" (dict "root" . "word" "policy" "content" "enforcer.policyFiles") }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "enforcer.metadata" (dict "root" . "suffix" $suffix) | nindent 2 }}
  {{- include "enforcer.kept" . | nindent 2 }}
immutable: true
data:
  {{- include "enforcer.policyFiles" . | nindent 2 }}
{{- end }}
