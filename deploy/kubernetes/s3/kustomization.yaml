# The base, with the catalogue and the store in S3 and no shared volume.
# The run and the workers read their credentials from the Secret sf-dask-s3. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
configMapGenerator:
  - name: sf-dask-env
    behavior: merge
    literals:
      - CATALOGUE=s3://my-bucket/catalogue.parquet
      - STORE=s3://my-bucket/survey.zarr
generatorOptions:
  disableNameSuffixHash: true
patches:
  - path: no-volume.yaml
