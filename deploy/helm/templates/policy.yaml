{{- if not .Values.policyConfigMap.name }}
{{- $paths := include "enforcer.specification" . | fromYaml }}
{{- $policy := .Values.policy | default "import \"starter.policy\"\n" }}
{{- $texts := dict "spec" $policy "sig" .Values.signature "functions" .Values.functions }}
{{- $data := deepCopy .Values.files }}
{{- range $key, $path := $paths }}{{ $_ := set $data (base $path) (get $texts $key) }}{{ end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "enforcer.metadata" (dict "root" . "suffix" "-policy") | nindent 2 }}
data:
  {{- toYaml $data | nindent 2 }}
{{- end }}
