image:
  repository: localhost/emberfs # where you have pushed what "make image" builds
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One cache on each node, for all its volumes.
cache:
  path: /var/lib/emberfs # on the node's fastest disk; the cache is the folder "cache" in it
  ramSize: 512Mi
  flashSize: 10Gi # or a share of the disk, such as 50%

# How long a mount may be without a server before its programs get errors. The
# kubelet waits up to five minutes to restart a container that keeps dying.
serverDeadlineSeconds: 600

# Inline volumes are refused unless this lists the endpoints that they may use,
# such as https://minio.example.com. "aws" stands for naming none, which means
# AWS unless server.env has AWS_ENDPOINT_URL.
inline:
  endpoints: []

# Directories of the node, such as an NFS mount, that a persistent volume may have as its source.
directories: []

# Of the service account token that a volume with role-arn presents. "" asks the kubelet for none.
webIdentity:
  audience: sts.amazonaws.com

kubeletDir: /var/lib/kubelet
runDir: /run/emberfs # must be on a tmpfs, since it holds the volumes' keys
logLevel: info
logFormat: text

metrics:
  port: 9567 # of each pod, and for its probes too
  scrapeAnnotations: true

server:
  user: 65532 # and group
  supplementalGroups: [] # for reading the directories
  extraArgs: [] # such as --compression=zstd
  env: [] # such as HTTPS_PROXY, AWS_CA_BUNDLE, or the keys for node-credentials
  volumes: [] # such as one for that bundle
  volumeMounts: []
  serviceAccountAnnotations: {} # such as the role for node-credentials
  resources: {} # by default the memory limit is derived from the cache's sizes

plugin:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 128Mi}

# With a lower one, a node that is short of memory or disk may evict the driver, and break its pods.
priorityClassName: system-node-critical
nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
