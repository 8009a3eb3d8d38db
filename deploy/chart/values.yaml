# Build the images from deploy/Dockerfile, and push them where the cluster can pull them.
image:
  repository: rollgrid
  # Default: the chart's version of rollgrid. Learners use this tag with "-cuda", and the bundled etcd with "-etcd".
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# For coordinators, workers and learners alike, such as the OTEL_* variables.
env: []
logFormat: json

auth:
  # A secret with the keys user-token, worker-token and metrics-token. Without one, the chart makes it, and keeps its
  # tokens across upgrades. Tools that only render charts cannot do that, and need this set.
  existingSecret: ""

tls:
  # A secret with tls.crt, tls.key and ca.crt. The certificate must name the coordinators' service.
  secret: ""
  # For mutual TLS: a secret of the same form, for the workers.
  clientSecret: ""

store:
  # An s3://, gs:// or az:// address. Without one, blobs go on a volume, whose class must offer ReadWriteMany.
  url: ""
  # A secret whose keys become the coordinators' environment variables, such as AWS_ACCESS_KEY_ID.
  credentialsSecret: ""
  volume:
    size: 100Gi
    storageClass: ""

etcd:
  # The members of your own etcd. Without any, the chart runs one.
  endpoints: []
  prefix: /rollgrid
  # For your own etcd: a user, a secret with the key "password", and a secret with ca.crt, tls.crt and tls.key.
  user: ""
  passwordSecret: ""
  tlsSecret: ""
  bundled:
    # It cannot be changed after the first install.
    replicas: 3
    size: 8Gi
    storageClass: ""
    resources:
      requests: { cpu: 100m, memory: 256Mi }
    nodeSelector: {}
    tolerations: []

coordinator:
  replicas: 2
  # For a cloud's workload identity.
  serviceAccountAnnotations: {}
  serviceType: ClusterIP
  resources:
    requests: { cpu: "1", memory: 1Gi }
  nodeSelector: {}
  tolerations: []

workers:
  replicas: 2
  # A worker has one slot for each core of its limit.
  resources:
    requests: { cpu: "4", memory: 2Gi }
    limits: { cpu: "4", memory: 2Gi }
  nodeSelector: {}
  tolerations: []
  gracePeriodSeconds: 30
  autoscaling:
    # It needs an adapter that offers rollgrid_slots_wanted as an external metric.
    enabled: false
    minReplicas: 1
    maxReplicas: 100
    slotsPerReplica: 4

learners:
  replicas: 0
  device: cuda
  resources:
    requests: { cpu: "2", memory: 8Gi }
    limits: { nvidia.com/gpu: 1 }
  nodeSelector: {}
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
  gracePeriodSeconds: 30
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 8
    slotsPerReplica: 1

networkPolicy:
  # It is all that guards the bundled etcd, so keep it on.
  enabled: true
  # Who may reach the coordinators beside this release's workers, as NetworkPolicy peers. Default: this namespace.
  clients:
    - podSelector: {}
  # Who may reach their metrics.
  scrapers:
    - namespaceSelector: {}
