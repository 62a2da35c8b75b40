{{- range $name, $keys := dict "api" (list "token" "inspect-token") "audit" (list "key") }}
{{- $values := get $.Values $name }}
{{- if and $values.enabled (not $values.existingSecret) }}
{{- $stored := (lookup "v1" "Secret" $.Release.Namespace (include "enforcer.secret" (list $ $name))).data | default dict }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "enforcer.metadata" (dict "root" $ "suffix" (print "-" $name)) | nindent 2 }}
  {{- if eq $name "audit" }}
  {{- /* The trail outlives the release, and cannot be verified without it. */}}
  {{- include "enforcer.kept" $ | nindent 2 }}
  {{- end }}
data:
  {{- range $keys }}
  {{ . }}: {{ get $stored . | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
{{- end }}
