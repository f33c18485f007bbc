# Three sites in the namespace that this is applied to. Save the ConfigMap's file as cluster.toml, and first run:
#   quorate certs --config cluster.toml --host quorate-client
#   kubectl create secret generic quorate-certs --from-file=certs/ca.pem $(printf -- '--from-file=%s ' certs/site-*)
apiVersion: v1
kind: ConfigMap
metadata: {name: quorate}
data:
  cluster.toml: |
    name = "kubernetes"

    [tls]
    folder = "certs"

    [[site]]
    name = "quorate-0"
    client = "quorate-0.quorate:2379"
    peer = "quorate-0.quorate:2380"

    [[site]]
    name = "quorate-1"
    client = "quorate-1.quorate:2379"
    peer = "quorate-1.quorate:2380"

    [[site]]
    name = "quorate-2"
    client = "quorate-2.quorate:2379"
    peer = "quorate-2.quorate:2380"
---
apiVersion: v1
kind: Service
metadata: {name: quorate}
spec:
  clusterIP: None
  # Sites must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: {app: quorate}
  ports: [{name: client, port: 2379}, {name: peer, port: 2380}]
---
apiVersion: v1
kind: Service
metadata: {name: quorate-client}
spec:
  selector: {app: quorate}
  ports: [{name: client, port: 2379}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: quorate}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: quorate}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: quorate}
spec:
  serviceName: quorate
  replicas: 3
  # A cluster is created only when all of its sites meet.
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: quorate}}
  template:
    metadata: {labels: {app: quorate}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - {topologyKey: kubernetes.io/hostname, labelSelector: {matchLabels: {app: quorate}}}
      containers:
        - name: quorate
          image: quorate:0.1.0
          args: [serve, --config, /etc/quorate/cluster.toml, --data, /data, --listen, 0.0.0.0, --log-json]
          env:
            - {name: QUORATE_SITE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports: [{name: client, containerPort: 2379}, {name: peer, containerPort: 2380}]
          readinessProbe: {httpGet: {path: /health, port: client, scheme: HTTPS}, timeoutSeconds: 3}
          livenessProbe: {httpGet: {path: "/health?serializable=true", port: client, scheme: HTTPS}, timeoutSeconds: 3}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/quorate/cluster.toml, subPath: cluster.toml}
            - {name: certs, mountPath: /etc/quorate/certs}
      volumes:
        - {name: config, configMap: {name: quorate}}
        - {name: certs, secret: {secretName: quorate-certs, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
