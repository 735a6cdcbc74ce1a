# One cache on each node that has an RDMA device, at the node's address. docs/install.md has the steps.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: leasekv
spec:
  selector:
    matchLabels: {app: leasekv}
  template:
    metadata:
      labels: {app: leasekv}
    spec:
      nodeSelector: {leasekv: "yes"}
      # RDMA uses the addresses of the node's interfaces.
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: server
          image: leasekv
          imagePullPolicy: IfNotPresent
          # --memory and --threads follow the limits below.
          args:
            - --bind=0.0.0.0
            - --port=7411
            - --metrics_port=9411
            - --auth_token_file=/run/secrets/leasekv/token
            - --state_dir=/dev/shm/leasekv
            - --rdma=on
          ports:
            - {name: native, containerPort: 7411}
            - {name: metrics, containerPort: 9411}
          resources:
            limits:
              cpu: "2"
              memory: 8Gi
              # The name that the cluster's RDMA device plugin gives the card.
              rdma/hca_shared_devices_a: "1"
          # Kubernetes cannot raise the locked-memory limit. IPC_LOCK lifts it, but only for root.
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [IPC_LOCK]}
          startupProbe:
            httpGet: {path: /live, port: metrics}
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /live, port: metrics}
            periodSeconds: 10
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 1
          volumeMounts:
            - {name: shm, mountPath: /dev/shm}
            - {name: token, mountPath: /run/secrets/leasekv, readOnly: true}
      volumes:
        # The node's own, so that the next pod finds the state, and sees which servers have run there.
        - name: shm
          hostPath: {path: /dev/shm, type: Directory}
        - name: token
          secret: {secretName: leasekv, defaultMode: 0400}
