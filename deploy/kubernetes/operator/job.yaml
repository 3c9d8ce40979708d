# The operator starts the cluster and the run, and deletes the cluster when the run ends.
# It sets DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME, and copies the label to every pod.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sf-dask
  labels: {app.kubernetes.io/name: sf-dask}
spec:
  job:
    spec:
      restartPolicy: Never # OnFailure would retry bad input for ever; apply the job again to resume
      automountServiceAccountToken: false
      securityContext: &non-root
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The run gives up on a scheduler after 20 s, and pulling the image may take longer.
        - name: wait
          image: sf-dask
          command: [python, -m, sf_dask.cluster.wait, "tcp://sf-dask-scheduler:8786"]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 128Mi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      containers:
        - name: run
          image: sf-dask
          command:
            - sf-dask
            - run
            - $(CATALOGUE)
            - --out=$(STORE)
            - --config=/etc/sf-dask/survey.toml
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --workers=32 # the autoscaler's maximum: it grows only to the work that it sees
          envFrom: &environment
            - configMapRef: {name: sf-dask-env}
            - secretRef: {name: sf-dask-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
            - {name: settings, mountPath: /etc/sf-dask, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: sf-dask-data}}
        - {name: settings, configMap: {name: sf-dask-settings}}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *non-root
          containers:
            - name: scheduler
              image: sf-dask
              command:
                - dask
                - scheduler
                - --host=0.0.0.0
                - --port=8786
                - --dashboard-address=0.0.0.0:8787
                - --preload=sf_dask.cluster.downscaling # lets the operator retire only idle workers
              envFrom:
                - configMapRef: {name: sf-dask-env}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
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
              securityContext: *confined
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: sf-dask, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 1
        spec:
          automountServiceAccountToken: false
          securityContext: *non-root
          containers:
            - name: worker
              image: sf-dask
              command:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME) # the operator finds a retired worker's pod by it
                - --nthreads=1
                - --memory-limit=0 # a worker that Dask paused for its memory would never finish its task
                - --no-nanny # the kubelet restarts it
                - --no-dashboard
                - --dashboard-address=0.0.0.0:8788 # still serves /health
              envFrom: *environment
              ports:
                - {name: http-health, containerPort: 8788, protocol: TCP}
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
              securityContext: *confined
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
                - {name: data, mountPath: /data}
          volumes:
            - {name: tmp, emptyDir: {}}
            - {name: data, persistentVolumeClaim: {claimName: sf-dask-data}}
