{{- with .Values.networkPolicy }}{{ if .enabled }}
{{- $workers := dict "podSelector" (dict "matchLabels" (include "enforcer.selector" $ | fromYaml)) }}
{{- $ports := .brokerPorts }}
{{- if not $ports }}
  {{- range splitList "," $.Values.broker }}{{ $ports = append $ports (splitList ":" . | last) }}{{ end }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "enforcer.metadata" (dict "root" $) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "enforcer.selector" $ | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: metrics, protocol: TCP}]
      from: {{ toJson .metricsFrom }}
    {{- if $.Values.api.enabled }}
    - ports: [{port: api, protocol: TCP}]
      from: {{ toJson (append (.apiFrom | default (list (dict "podSelector" dict))) $workers) }}
    {{- end }}
  egress:
    {{- if $.Values.api.enabled }}
    - ports: [{port: api, protocol: TCP}]
      to: {{ toJson (list $workers) }}
    {{- end }}
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports:
        {{- range uniq $ports }}
        - {port: {{ int . }}, protocol: TCP}
        {{- end }}
      to: {{ toJson .brokerTo }}
{{- end }}{{ end }}
