{{- $suffix := include "enforcer.versioned" (dict "root" . "word" "config" "content" "enforcer.config") }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "enforcer.metadata" (dict "root" . "suffix" $suffix) | nindent 2 }}
  {{- include "enforcer.kept" . | nindent 2 }}
immutable: true
data:
  enforcer.toml: {{ include "enforcer.config" . | toJson }}
