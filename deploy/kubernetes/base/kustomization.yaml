# A survey on a fixed number of workers. It needs no operator. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../common
  - scheduler.yaml
  - workers.yaml
  - run.yaml
images:
  - name: sf-dask
    newName: sf-dask # where you pushed the image
    newTag: 0.5.0
