# A survey whose workers come and go with the work. It needs the Dask operator. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - job.yaml
  - autoscaler.yaml
  - network-policy.yaml
images:
  - name: sf-dask
    newName: sf-dask # where you pushed the image
    newTag: 0.5.0
