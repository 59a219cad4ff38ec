# Every pod reads the scan and writes the result here, so the storage class must allow many writers.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dpty-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
