{{- $name := include "rollgrid.name" . }}
{{- $tls := .Values.tls.clientSecret | default .Values.tls.secret }}
{{- range $component, $pool := dict "worker" .Values.workers "learner" .Values.learners }}
{{- if or $pool.replicas $pool.autoscaling.enabled }}
{{- $self := list $ $component }}
{{- $device := $pool.device | default "none" }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "rollgrid.metadata" $self }}
spec:
  {{- if not $pool.autoscaling.enabled }}
  replicas: {{ $pool.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "rollgrid.labels" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "rollgrid.labels" $self | nindent 8 }}
    spec:
      {{- include "rollgrid.pod" (list $ $pool) | nindent 6 }}
      terminationGracePeriodSeconds: {{ $pool.gracePeriodSeconds }}
      containers:
        - name: {{ $component }}
          image: "{{ include "rollgrid.image" $ }}{{ if $pool.device }}-cuda{{ end }}"
          {{- include "rollgrid.container" (list $ $pool) | nindent 10 }}
          args:
            - worker
            - --log-format={{ $.Values.logFormat }}
            - --coordinator={{ $name }}-coordinator:7410
            - --token-file=/etc/rollgrid/tokens/worker-token
            - --drain-seconds={{ max 1 (sub $pool.gracePeriodSeconds 5) }}
            {{- with $pool.device }}
            - --device={{ . }}
            {{- end }}
            {{- if $tls }}
            - --tls-ca=/etc/rollgrid/tls/ca.crt
            {{- end }}
            {{- if $.Values.tls.clientSecret }}
            - --tls-cert=/etc/rollgrid/tls/tls.crt
            - --tls-key=/etc/rollgrid/tls/tls.key
            {{- end }}
          env: {{ toJson $.Values.env }}
          volumeMounts:
            - { name: tokens, mountPath: /etc/rollgrid/tokens, readOnly: true }
            {{- if $tls }}
            - { name: tls, mountPath: /etc/rollgrid/tls, readOnly: true }
            {{- end }}
      # A worker gets neither the users' token nor the coordinators' key.
      volumes:
        - name: tokens
          secret:
            secretName: {{ include "rollgrid.secret" $ }}
            items: [{ key: worker-token, path: worker-token }]
        {{- if $tls }}
        - name: tls
          secret:
            secretName: {{ $tls }}
            {{- if not $.Values.tls.clientSecret }}
            items: [{ key: ca.crt, path: ca.crt }]
            {{- end }}
        {{- end }}
{{- if $pool.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
{{ include "rollgrid.metadata" $self }}
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ $name }}-{{ $component }} }
  minReplicas: {{ $pool.autoscaling.minReplicas }}
  maxReplicas: {{ $pool.autoscaling.maxReplicas }}
  metrics:
    - type: External
      external:
        metric:
          name: rollgrid_slots_wanted
          selector:
            matchLabels: { device: {{ $device }} }
        target: { type: AverageValue, averageValue: {{ $pool.autoscaling.slotsPerReplica | quote }} }
{{- end }}
{{- end }}
{{- end }}
