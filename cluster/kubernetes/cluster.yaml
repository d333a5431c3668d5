# A Dask cluster for the Dask operator. Its scheduler is tcp://backtest-scheduler:8786, inside Kubernetes only.
# The secret backtest-s3 holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_ENDPOINT_URL if it is not AWS.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: backtest
spec:
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: pool-backtest:latest # push cluster/docker/Dockerfile's image, and name it here
          imagePullPolicy: IfNotPresent
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 1500MB]
          envFrom:
            - secretRef:
                name: backtest-s3
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: pool-backtest:latest
          imagePullPolicy: IfNotPresent
          args: [dask, scheduler]
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
            initialDelaySeconds: 5
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: backtest
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard }
