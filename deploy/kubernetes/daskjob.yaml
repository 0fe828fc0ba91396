# One ranking job for the Dask operator, over mutual TLS, with all its data in a bucket.
# Change the image and the bucket, and make the two secrets. See ../README.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dhcent
spec:
  job:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 120 # to save the checkpoint
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - name: certs
          secret: {secretName: dhcent-tls, defaultMode: 288} # 0440
        - name: tmp
          emptyDir: {}
      containers:
        - name: job
          image: &image registry.example.com/dhcent:latest
          args:
            - dhcent
            - rank
            - s3://my-bucket/log
            - --output=s3://my-bucket/result
            - --checkpoint=s3://my-bucket/checkpoint
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --workers=2
            - --wait=600
            - --tls-ca-file=/certs/ca.pem
            - --tls-cert=/certs/client.pem
            - --tls-key=/certs/client.key
          env:
            # The operator would set a tcp:// address. The host is <metadata.name>-scheduler.
            - &address {name: DASK_SCHEDULER_ADDRESS, value: "tls://dhcent-scheduler:8786"}
            - &encryption {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS, value: "True"}
          envFrom: &storage
            - secretRef: {name: dhcent-storage}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: tmp, mountPath: /tmp}
  cluster:
    spec:
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --nthreads=4
                - --memory-limit=8GiB
                - --no-nanny
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/certs/ca.pem
                - --tls-cert=/certs/worker.pem
                - --tls-key=/certs/worker.key
              env: [*address, *encryption]
              envFrom: *storage
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext: *container-security
              volumeMounts: *mounts
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args:
                - dask
                - scheduler
                - --protocol=tls
                - --host=$(POD_IP)
                - --port=8786
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/certs/ca.pem
                - --tls-cert=/certs/scheduler.pem
                - --tls-key=/certs/scheduler.key
              env:
                - *encryption
                - name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              securityContext: *container-security
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dhcent
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
