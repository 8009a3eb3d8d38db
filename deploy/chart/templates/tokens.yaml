{{- if not .Values.auth.existingSecret }}
{{- $earlier := (lookup "v1" "Secret" .Release.Namespace (include "rollgrid.secret" .)).data | default dict -}}
apiVersion: v1
kind: Secret
{{ include "rollgrid.metadata" (list . "tokens") }}
data:
  {{- range list "user-token" "worker-token" "metrics-token" }}
  {{ . }}: {{ get $earlier . | default (randAlphaNum 40 | b64enc) | quote }}
  {{- end }}
{{- end }}
