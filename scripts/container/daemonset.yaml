# One idle pod on each node, for `mimd-xdp mesh` to run its agents in. Put your registry's name for the image.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: mimd-xdp
spec:
  selector:
    matchLabels: { app: mimd-xdp }
  template:
    metadata:
      labels: { app: mimd-xdp }
    spec:
      # With `hostNetwork: true` the nodes' own network is measured, and not the pods'.
      automountServiceAccountToken: false
      containers:
        - name: mimd-xdp
          image: registry.example/mimd-xdp
          # The image has nothing else to wait with. This reflector serves nobody outside the pod.
          args: [reflect, --port, "7863", --allow, 127.0.0.1/32]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
