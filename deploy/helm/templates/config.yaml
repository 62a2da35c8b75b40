{{- $config := merge (include "enforcer.specification" . | fromYaml) (dict
  "broker" .Values.broker
  "name" (include "enforcer.deployment" .)
  "mode" .Values.mode
  "partitions" (int .Values.partitions)
  "cache_mb" (int .Values.cacheMB)
  "session_timeout" (int .Values.sessionTimeoutSeconds)
  "standbys" (int .Values.standbys)
  "handover_timeout" (sub (int .Values.terminationGracePeriodSeconds) 25)
  "data_dir" "/var/lib/enforcer"
  "metrics_port" 9464
) .Values.config }}
{{- with .Values.tls }}
  {{- if and .existingSecret (not .enabled) }}{{ fail "tls.existingSecret needs tls.enabled" }}{{ end }}
  {{- if .enabled }}{{ $_ := set $config "tls" true }}{{ end }}
  {{- if .existingSecret }}
    {{- range $setting, $key := dict "tls_ca_file" .caKey "tls_cert_file" .certKey "tls_key_file" .keyKey }}
      {{- if $key }}{{ $_ := set $config $setting (printf "/etc/enforcer/tls/%s" $key) }}{{ end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- with .Values.sasl }}
  {{- if ne (empty .mechanism) (empty .existingSecret) }}
    {{- fail "sasl.mechanism and sasl.existingSecret go together" }}
  {{- end }}
  {{- if .mechanism }}
    {{- $_ := set $config "sasl_mechanism" .mechanism }}
    {{- $_ := set $config "sasl_password_file" (printf "/etc/enforcer/sasl/%s" .passwordKey) }}
  {{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "enforcer.metadata" (dict "root" . "suffix" "-config") | nindent 2 }}
data:
  enforcer.toml: {{ toToml $config | toJson }}
