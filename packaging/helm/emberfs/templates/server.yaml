{{- $user := int .Values.server.user -}}
# It has no rights in the cluster. It is there for a cloud's role to be bound to.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ .Release.Name }}-server
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "emberfs.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.server.serviceAccountAnnotations }}
---
{{ include "emberfs.daemonSet" (list . "server") }}
      serviceAccountName: {{ .Release.Name }}-server
      securityContext:
        supplementalGroups: {{ toJson .Values.server.supplementalGroups }}
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: prepare
          {{- include "emberfs.image" . | nindent 10 }}
          args: [csi, prepare, --cache-dir=/node/cache, --uid={{ $user }}]
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL], add: [CHOWN]}
            readOnlyRootFilesystem: true
            runAsUser: 0
          volumeMounts:
            - {name: cache, mountPath: /node}
      containers:
        - name: server
          {{- include "emberfs.image" . | nindent 10 }}
          args:
            - csi
            - server
            - --cache-dir=/node/cache
            - --ram-size={{ .Values.cache.ramSize }}
            - --flash-size={{ .Values.cache.flashSize }}
            {{- include "emberfs.commonArgs" . | nindent 12 }}
            {{- range .Values.server.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env: {{ toJson .Values.server.env }}
          {{- include "emberfs.probes" . | nindent 10 }}
          {{- if .Values.server.resources }}
          resources: {{ toJson .Values.server.resources }}
          {{- else }}
          resources:
            # An upgrade runs two servers for a moment. Two requests for the whole RAM tier would evict pods.
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: {{ include "emberfs.serverMemory" . }}}
          {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            runAsUser: {{ $user }}
            runAsGroup: {{ $user }}
          volumeMounts:
            - {name: run, mountPath: /run/emberfs, readOnly: true}
            - {name: cache, mountPath: /node}
            - {name: tmp, mountPath: /tmp} # for snapshots and recordings
            {{- range $i, $dir := .Values.directories }}
            - {name: directory-{{ $i }}, mountPath: {{ quote $dir }}, readOnly: true, mountPropagation: HostToContainer}
            {{- end }}
            {{- range .Values.server.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: run
          hostPath: {path: {{ quote .Values.runDir }}, type: DirectoryOrCreate}
        - name: cache
          hostPath: {path: {{ quote .Values.cache.path }}, type: DirectoryOrCreate}
        - name: tmp
          emptyDir: {}
        {{- range $i, $dir := .Values.directories }}
        - name: directory-{{ $i }}
          hostPath: {path: {{ quote $dir }}}
        {{- end }}
        {{- range .Values.server.volumes }}
        - {{ toJson . }}
        {{- end }}
