# A scheduler, its workers and one run, over TLS, with the store on S3. Set the image and the bucket, then:
#   cluster/hosts.sh certificates
#   kubectl create secret generic mcengine-tls --from-file=tls
#   kubectl create secret generic mcengine-s3 --from-env-file=aws.env
#   kubectl create configmap mcengine-study --from-file=study.toml
#   kubectl apply --filename cluster/kubernetes.yaml
# Any pod may be lost: a new client resumes from the store. `kubectl scale deployment mcengine-workers` resizes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mcengine-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem
---
apiVersion: v1
kind: Service
metadata:
  name: mcengine-scheduler
spec:
  selector: {app: mcengine-scheduler}
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcengine-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: mcengine-scheduler}
  template:
    metadata:
      labels: {app: mcengine-scheduler}
    spec:
      containers:
        - name: scheduler
          image: mcengine
          command:
            - dask
            - scheduler
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom:
            - configMapRef: {name: mcengine-dask}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: mcengine-tls}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mcengine-workers
spec:
  replicas: 8
  selector:
    matchLabels: {app: mcengine-workers}
  template:
    metadata:
      labels: {app: mcengine-workers}
    spec:
      containers:
        - name: workers
          image: mcengine
          command:
            - dask
            - worker
            - tls://mcengine-scheduler:8786
            - --host=$(POD_IP)
            - --nworkers=1  # for studies that run your own Python: 4 workers of 1 thread
            - --nthreads=4
            - --memory-limit=0
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom:
            - configMapRef: {name: mcengine-dask}
            - secretRef: {name: mcengine-s3}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: mcengine-tls}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: mcengine-run
spec:
  backoffLimit: 20
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: client
          image: mcengine
          command:
            - mcengine
            - run
            - /study/study.toml
            - --out=s3://my-bucket/study.zarr
            - --scheduler=tls://mcengine-scheduler:8786
          envFrom:
            - configMapRef: {name: mcengine-dask}
            - secretRef: {name: mcengine-s3}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: study, mountPath: /study, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: mcengine-tls}}
        - {name: study, configMap: {name: mcengine-study}}
