# The run. Each new pod resumes from the store's checkpoints.
apiVersion: batch/v1
kind: Job
metadata:
  name: sf-dask-run
  labels: &labels {app.kubernetes.io/name: sf-dask, app.kubernetes.io/component: run}
spec:
  backoffLimit: 6
  podFailurePolicy:
    rules:
      - action: Ignore # eviction, preemption or a lost node uses up no attempt
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
      - action: FailJob # bad input or settings would only fail again
        onExitCodes: {containerName: run, operator: In, values: [2]}
  template:
    metadata:
      labels: *labels
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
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
          securityContext:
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
            - --scheduler=tcp://sf-dask-scheduler:8786
          envFrom:
            - configMapRef: {name: sf-dask-env}
            - secretRef: {name: sf-dask-s3, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
            - {name: settings, mountPath: /etc/sf-dask, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: sf-dask-data}}
        - {name: settings, configMap: {name: sf-dask-settings}}
