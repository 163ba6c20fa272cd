{{- $kubelet := clean .Values.kubeletDir -}}
{{ include "emberfs.daemonSet" (list . "plugin") }}
      containers:
        - name: plugin
          {{- include "emberfs.image" . | nindent 10 }}
          args:
            - csi
            - plugin
            - --node-name=$(NODE_NAME)
            - {{ print "--kubelet-dir=" $kubelet | quote }}
            - --server-deadline={{ int .Values.serverDeadlineSeconds }}s
            {{- with .Values.inline.endpoints }}
            - {{ print "--inline-endpoints=" (join "," .) | quote }}
            {{- end }}
            {{- with .Values.directories }}
            - {{ print "--directories=" (join "," .) | quote }}
            {{- end }}
            {{- include "emberfs.commonArgs" . | nindent 12 }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          {{- include "emberfs.probes" . | nindent 10 }}
          resources: {{ toJson .Values.plugin.resources }}
          securityContext:
            privileged: true # Kubernetes lets no other container's mounts reach the node
            readOnlyRootFilesystem: true
            runAsUser: 0
            runAsGroup: {{ int .Values.server.user }}
          volumeMounts:
            - {name: run, mountPath: /run/emberfs}
            - {name: read-ahead, mountPath: /sys/devices/virtual/bdi} # a container's own /sys may be read-only
            - {name: registry, mountPath: {{ print $kubelet "/plugins_registry" | quote }}}
            - {name: own, mountPath: {{ print $kubelet "/plugins/emberfs" | quote }}, mountPropagation: Bidirectional}
            - {name: pods, mountPath: {{ print $kubelet "/pods" | quote }}, mountPropagation: Bidirectional}
      volumes:
        - name: run
          hostPath: {path: {{ quote .Values.runDir }}, type: DirectoryOrCreate}
        - name: read-ahead
          hostPath: {path: /sys/devices/virtual/bdi, type: Directory}
        - name: registry
          hostPath: {path: {{ print $kubelet "/plugins_registry" | quote }}, type: Directory}
        - name: own
          hostPath: {path: {{ print $kubelet "/plugins/emberfs" | quote }}, type: DirectoryOrCreate}
        - name: pods
          hostPath: {path: {{ print $kubelet "/pods" | quote }}, type: Directory}
