# A nightly run on the cluster of cluster.yaml. The volume backtest-study holds the study and its inputs.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: backtest-nightly
spec:
  schedule: "15 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy: # bad input (2) and alerts (3) would only come again
        rules:
          - action: FailJob
            onExitCodes: { containerName: nightly, operator: In, values: [2, 3] }
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: nightly
              image: pool-backtest:latest
              imagePullPolicy: IfNotPresent
              args:
                - backtest
                - nightly
                - /study/study.toml
                - --dir=s3://my-bucket/nightly
                - --keep=30
                - --scheduler=tcp://backtest-scheduler:8786
                - --wait=600
              envFrom:
                - secretRef:
                    name: backtest-s3
              resources:
                requests: { cpu: "1", memory: 2Gi }
              volumeMounts:
                - { name: study, mountPath: /study, readOnly: true }
          volumes:
            - name: study
              persistentVolumeClaim:
                claimName: backtest-study
