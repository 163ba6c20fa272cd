apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: emberfs
  labels:
    {{- include "emberfs.labels" . | nindent 4 }}
spec:
  attachRequired: false
  fsGroupPolicy: None
  # This is also how the plugin tells an inline volume, which it refuses unless they are allowed.
  podInfoOnMount: true
  volumeLifecycleModes: [Persistent, Ephemeral]
  # The kubelet then keeps sending a running pod's latest secret and token.
  requiresRepublish: true
  {{- with .Values.webIdentity.audience }}
  tokenRequests:
    - audience: {{ quote . }}
  {{- end }}
