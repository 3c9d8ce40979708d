# The catalogue and the store. Deleting this claim may delete the results.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sf-dask-data
spec:
  accessModes: [ReadWriteMany] # every worker writes checkpoints; name a storageClassName that allows it
  resources:
    requests:
      storage: 200Gi
