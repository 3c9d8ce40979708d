# A Dask scheduler or worker runs any code that it is sent. Only the survey's own pods may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sf-dask
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: sf-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: sf-dask}
