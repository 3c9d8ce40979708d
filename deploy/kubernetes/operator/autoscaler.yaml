apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: sf-dask
  labels: {app.kubernetes.io/name: sf-dask}
spec:
  cluster: sf-dask
  minimum: 1
  maximum: 32 # keep equal to --workers in job.yaml
