# One reconstruction on a cluster that the Dask operator starts for it, and removes afterwards.
# It needs the secret dpty-tls and the claim dpty-data; docs/deployment.md has the commands.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dpty
spec:
  job:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 180 # for the checkpoint
      automountServiceAccountToken: false
      securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: dpty-data}}
        - {name: tls, secret: {secretName: dpty-tls, defaultMode: 288}} # 0440
      initContainers:
        - name: wait-for-scheduler
          image: &image registry.example.org/dpty:latest
          command: [python, -c, "import distributed; distributed.Client('tls://dpty-scheduler:8786', timeout=900).close()"]
          env: &env
            - {name: DASK_CONFIG, value: /tls/dask.yaml}
            # The operator's own value starts with tcp://.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://dpty-scheduler:8786"}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      containers:
        - name: reconstruct
          image: *image
          command: [dpty, reconstruct, /data/scan.zarr, -o, /data/result.zarr, --resume,
                    --scheduler, "tls://dpty-scheduler:8786"]
          env: *env
          volumeMounts: *mounts
          resources:
            requests: {cpu: "1", memory: 2Gi}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --protocol, tls, --port, "8786",
                        --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env: *env
              volumeMounts: *mounts
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              startupProbe: {tcpSocket: {port: tcp-comm}, periodSeconds: 2, failureThreshold: 60}
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: dpty, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker, "tls://dpty-scheduler:8786", --name, $(DASK_WORKER_NAME), --nthreads, "4",
                        --memory-limit, 7GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env: *env
              volumeMounts: *mounts
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
