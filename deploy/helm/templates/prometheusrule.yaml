{{- with .Values.prometheusRule }}{{ if .enabled }}
{{- $job := printf "namespace=%q, job=%q" $.Release.Namespace (include "enforcer.fullname" $) }}
{{- $group := $.Files.Get "files/alerts.yaml" | replace "WORKERS" $job | fromYaml }}
{{- $url := .runbookUrl }}
{{- range $group.rules }}
  {{- if $url }}{{ $_ := set .annotations "runbook_url" (printf "%s#%s" $url (lower .alert)) }}{{ end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "enforcer.metadata" (dict "root" $ "labels" .labels) | nindent 2 }}
spec:
  groups:
    {{- list $group | toYaml | nindent 4 }}
{{- end }}{{ end }}
