# A batch every five minutes, on the threads of one pod. It needs the claim dpty-data, whose storage must have file locks.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dpty-batch
spec:
  schedule: "*/5 * * * *"
  concurrencyPolicy: Forbid # overlapping batches are safe, but each takes a pod
  startingDeadlineSeconds: 240
  jobTemplate:
    spec:
      backoffLimit: 0 # exit status 1 means a bad file, and the next batch comes soon
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 180 # for the checkpoint
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
          volumes:
            - {name: data, persistentVolumeClaim: {claimName: dpty-data}}
          containers:
            - name: batch
              image: registry.example.org/dpty:latest
              command: [dpty, batch, /data/inbox, -o, /data/results, --config, /data/dpty.toml, --settle, 30s,
                        --threads, "4", --memory-limit, 7GiB]
              env:
                - {name: NUMBA_CACHE_DIR, value: /data/.kernels} # compiled once, not in every pod
              volumeMounts:
                - {name: data, mountPath: /data}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
