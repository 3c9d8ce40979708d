# What both ways of running share: the volume, the settings and the network policy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - volume.yaml
  - network-policy.yaml
generatorOptions:
  disableNameSuffixHash: true # kustomize does not follow references into a DaskJob
configMapGenerator:
  - name: sf-dask-settings
    files:
      - survey.toml
  - name: sf-dask-env
    literals:
      - CATALOGUE=/data/catalogue.parquet # or a folder, such as one that `fetch` wrote
      - STORE=/data/survey.zarr
      # A pod sees all of its node's cores, and BLAS would start a thread on each.
      - OMP_NUM_THREADS=1
      - OPENBLAS_NUM_THREADS=1
      - MKL_NUM_THREADS=1
      - DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False
