{{- define "emberfs.labels" -}}
app.kubernetes.io/name: emberfs
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "emberfs.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* The bytes in a size such as 512Mi. For "1.5 GB" it is a few percent too many. */}}
{{- define "emberfs.bytes" -}}
{{- $text := . | toString | lower | replace " " "" }}
{{- $powers := dict "k" 1024 "m" 1048576 "g" 1073741824 "t" 1099511627776 }}
{{- if eq $text "0" }}0
{{- else if regexMatch "^[0-9]+([.][0-9]+)?[kmgt]i?b?$" $text }}
{{- mulf (regexFind "^[0-9.]+" $text) (get $powers (regexFind "[kmgt]" $text)) | int64 }}
{{- else }}
{{- fail (printf "%q is not a size for the cache; write a number and a unit, such as 512Mi" (toString .)) }}
{{- end }}
{{- end }}

{{/*
The server's memory: the RAM tier, the 192 MiB that emberfs may take beside it, 128 MiB
for its helper processes and the kernel, and the flash tier's index. That takes 64 bytes
an entry, so a 1,024th of the size allows for entries of 64 KiB on average. A share of
an unknown disk is taken for a TiB.
*/}}
{{- define "emberfs.serverMemory" -}}
{{- $flash := ternary "1Ti" .Values.cache.flashSize (hasSuffix "%" (toString .Values.cache.flashSize)) }}
{{- $bytes := add (include "emberfs.bytes" .Values.cache.ramSize) (div (include "emberfs.bytes" $flash) 1024) }}
{{- add (div $bytes 1048576) 320 }}Mi
{{- end }}

{{/* A DaemonSet up to its pod's own fields. It takes a list of the root and "plugin" or "server". */}}
{{- define "emberfs.daemonSet" -}}
{{- $ := first . }}
{{- $part := last . -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $.Release.Name }}-{{ $part }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "emberfs.labels" $ | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "emberfs.labels" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $part }}
  # The new pod stands by before the old one is stopped. So pods do not wait for
  # an image to be pulled, and an upgrade that cannot start changes nothing.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  template:
    metadata:
      labels:
        {{- include "emberfs.labels" $ | nindent 8 }}
        app.kubernetes.io/component: {{ $part }}
      annotations:
        kubectl.kubernetes.io/default-container: {{ $part }}
        {{- if $.Values.metrics.scrapeAnnotations }}
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ $.Values.metrics.port | quote }}
        {{- end }}
    spec:
      automountServiceAccountToken: false # neither part talks to the API server
      enableServiceLinks: false # whose variables could pass for emberfs's own
      # A part that is told to stop stays until the other one holds the mounts.
      terminationGracePeriodSeconds: {{ add $.Values.serverDeadlineSeconds 30 }}
      priorityClassName: {{ quote $.Values.priorityClassName }}
      nodeSelector: {{ toJson $.Values.nodeSelector }}
      tolerations: {{ toJson $.Values.tolerations }}
      imagePullSecrets: {{ toJson $.Values.imagePullSecrets }}
{{- end }}

{{- define "emberfs.commonArgs" -}}
- --metrics-address=:{{ .Values.metrics.port }}
- --log-level={{ .Values.logLevel }}
- --log-format={{ .Values.logFormat }}
{{- end }}

{{- define "emberfs.probes" -}}
ports:
  - {name: metrics, containerPort: {{ .Values.metrics.port }}}
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /livez, port: metrics}
  periodSeconds: 10
  timeoutSeconds: 10
  failureThreshold: 6
  terminationGracePeriodSeconds: 10
{{- end }}
