# The operator asks the scheduler how many workers it wants, and which to retire.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sf-dask-operator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: sf-dask, dask.org/component: scheduler}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator} # where you installed it
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {port: 8787, protocol: TCP}
