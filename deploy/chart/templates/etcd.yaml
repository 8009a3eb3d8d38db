{{- if not .Values.etcd.endpoints }}
{{- $name := printf "%s-etcd" (include "rollgrid.name" .) }}
{{- $self := list . "etcd" }}
{{- $members := list }}
{{- range splitList " " (include "rollgrid.etcdHosts" .) }}
{{- $members = append $members (printf "%s=http://%s:2380" (first (splitList "." .)) .) }}
{{- end -}}
apiVersion: apps/v1
kind: StatefulSet
{{ include "rollgrid.metadata" $self }}
spec:
  serviceName: {{ $name }}
  replicas: {{ .Values.etcd.bundled.replicas }}
  # No member is ready until most of them are there.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "rollgrid.labels" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "rollgrid.labels" $self | nindent 8 }}
    spec:
      {{- include "rollgrid.pod" (list . .Values.etcd.bundled) | nindent 6 }}
      {{- include "rollgrid.apart" $self | nindent 6 }}
      containers:
        - name: etcd
          image: "{{ include "rollgrid.image" . }}-etcd"
          {{- include "rollgrid.container" (list . .Values.etcd.bundled) | nindent 10 }}
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          args:
            - --name=$(POD)
            - --data-dir=/data/etcd
            - --listen-client-urls=http://0.0.0.0:2379
            - --listen-peer-urls=http://0.0.0.0:2380
            - --advertise-client-urls=http://$(POD).{{ $name }}:2379
            - --initial-advertise-peer-urls=http://$(POD).{{ $name }}:2380
            - --initial-cluster={{ join "," $members }}
            # etcd keeps every revision unless told otherwise, and stops taking writes at its quota.
            - --auto-compaction-mode=revision
            - --auto-compaction-retention=10000
          ports:
            - { name: client, containerPort: 2379 }
            - { name: peer, containerPort: 2380 }
          readinessProbe:
            httpGet: { path: /health, port: client }
            timeoutSeconds: 5
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.etcd.bundled.storageClass }}
        storageClassName: {{ . }}
        {{- end }}
        resources:
          requests: { storage: {{ .Values.etcd.bundled.size }} }
---
apiVersion: v1
kind: Service
{{ include "rollgrid.metadata" $self }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "rollgrid.labels" $self | nindent 4 }}
  ports:
    - { name: client, port: 2379 }
    - { name: peer, port: 2380 }
---
{{ include "rollgrid.budget" $self }}
{{- end }}
