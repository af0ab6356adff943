# One data centre. Apply it once for each, with DC_NAME replaced: see docs/operations.md.

apiVersion: v1
kind: Service
metadata:
  name: quorate-DC_NAME
  labels: &labels
    app.kubernetes.io/name: quorate
    app.kubernetes.io/instance: DC_NAME
spec:
  # Between Kubernetes clusters, use a LoadBalancer that passes TCP through.
  type: ClusterIP
  # A data centre is not ready until the cluster has formed, for which its peers must reach it.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - name: grpc
      port: 7401
    - name: https
      port: 7501
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quorate-DC_NAME
  labels: &labels
    app.kubernetes.io/name: quorate
    app.kubernetes.io/instance: DC_NAME
spec:
  serviceName: quorate-DC_NAME
  # A data centre is one process. Never scale this.
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # A Service whose name starts with quorate would otherwise set QUORATE_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: quorate
      containers:
        - name: quorate
          image: IMAGE
          args:
            - serve
            - --config=/etc/quorate/cluster.toml
            - --dc=DC_NAME
            - --data=/var/lib/quorate
            - --listen=0.0.0.0:7401
            - --listen-http=0.0.0.0:7501
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 7401
            - name: https
              containerPort: 7501
          livenessProbe:
            httpGet: { path: /livez, port: https, scheme: HTTPS }
            timeoutSeconds: 5
            failureThreshold: 12
          readinessProbe:
            httpGet: { path: /readyz, port: https, scheme: HTTPS }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/quorate
            # Without subPath, so that a renewed certificate reaches the running server.
            - name: files
              mountPath: /etc/quorate
              readOnly: true
      volumes:
        - name: files
          secret:
            secretName: quorate-DC_NAME
            defaultMode: 288 # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
---
# For data centres that share a Kubernetes cluster: a drain takes one at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: quorate
