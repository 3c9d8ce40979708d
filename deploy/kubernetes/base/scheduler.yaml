apiVersion: apps/v1
kind: Deployment
metadata:
  name: sf-dask-scheduler
  labels: &labels {app.kubernetes.io/name: sf-dask, app.kubernetes.io/component: scheduler}
spec:
  replicas: 1
  strategy: {type: Recreate} # two schedulers behind one service would split the workers
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: sf-dask
          command: [dask, scheduler, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
          envFrom:
            - configMapRef: {name: sf-dask-env}
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          # Both probes are patient, as a busy scheduler answers late.
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 12
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: sf-dask-scheduler
  labels: &labels {app.kubernetes.io/name: sf-dask, app.kubernetes.io/component: scheduler}
spec:
  selector: *labels
  ports:
    - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
    - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
