apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sf-dask-data
$patch: delete
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sf-dask-worker
spec:
  template:
    spec:
      containers:
        - name: worker
          volumeMounts:
            - {mountPath: /data, $patch: delete}
      volumes:
        - {name: data, $patch: delete}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: sf-dask-run
spec:
  template:
    spec:
      containers:
        - name: run
          volumeMounts:
            - {mountPath: /data, $patch: delete}
      volumes:
        - {name: data, $patch: delete}
