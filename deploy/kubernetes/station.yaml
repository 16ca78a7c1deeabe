# The station is open to whatever the network policy lets in: pods with the label llrf-client.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: llrf
spec:
  replicas: 1
  # Two at once would serve the same PVs.
  strategy:
    type: Recreate
  selector:
    matchLabels: { app: llrf }
  template:
    metadata:
      labels: { app: llrf }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7680"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: llrf
          image: llrf-emulator:0.1.0
          args: [serve, xfel, --bind, 0.0.0.0, --open]
          env:
            - { name: LLRF_PAGE_HOSTS, value: llrf }
          # Whole cores with equal requests and limits, so that the CPU manager can pin them.
          resources:
            requests: { cpu: "2", memory: 1Gi }
            limits: { cpu: "2", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
          startupProbe:
            exec: { command: [llrf-emu, health] }
            timeoutSeconds: 12
            periodSeconds: 2
            failureThreshold: 30
          readinessProbe:
            exec: { command: [llrf-emu, health] }
            timeoutSeconds: 12
            periodSeconds: 15
          livenessProbe:
            exec: { command: [llrf-emu, health] }
            timeoutSeconds: 12
            periodSeconds: 30
      volumes:
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: llrf
spec:
  selector: { app: llrf }
  ports:
    - { name: ca, port: 5064 }
    - { name: ca-search, port: 5064, protocol: UDP }
    - { name: zmq-control, port: 7600 }
    - { name: zmq-stream, port: 7601 }
    - { name: zmq-loop, port: 7602 }
    - { name: udp-loop, port: 7603, protocol: UDP }
    - { name: page, port: 7680 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: llrf
spec:
  podSelector:
    matchLabels: { app: llrf }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { llrf-client: "true" }
