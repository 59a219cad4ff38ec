# Only the job's own pods may connect to its scheduler and workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dpty
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dpty}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dpty}
