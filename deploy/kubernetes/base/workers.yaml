apiVersion: apps/v1
kind: Deployment
metadata:
  name: sf-dask-worker
  labels: &labels {app.kubernetes.io/name: sf-dask, app.kubernetes.io/component: worker}
spec:
  replicas: 8 # one core each; it may change during a run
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
        - name: worker
          image: sf-dask
          command:
            - dask
            - worker
            - tcp://sf-dask-scheduler:8786
            - --nthreads=1
            - --memory-limit=0 # a worker that Dask paused for its memory would never finish its task
            - --no-nanny # the kubelet restarts it
            - --no-dashboard
            - --dashboard-address=0.0.0.0:8788 # still serves /health
          envFrom:
            - configMapRef: {name: sf-dask-env}
            - secretRef: {name: sf-dask-s3, optional: true}
          ports:
            - {name: http-health, containerPort: 8788}
          readinessProbe:
            httpGet: {path: /health, port: http-health}
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {cpu: "1", memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: sf-dask-data}}
