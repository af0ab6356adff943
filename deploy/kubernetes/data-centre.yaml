# One data centre of three servers. Apply it once for each, with DC_NAME and IMAGE replaced: see
# docs/operations.md.
#
# A server has its pod's name. The first of eu is quorate-eu-0, at quorate-eu-0.quorate-eu:7401.

apiVersion: v1
kind: Service
metadata:
  name: quorate-DC_NAME
  labels: &labels
    app.kubernetes.io/name: quorate
    app.kubernetes.io/instance: DC_NAME
spec:
  # Headless, since peers dial each server by its own name. Between Kubernetes clusters, give each
  # pod an address that passes TCP through.
  clusterIP: None
  # A server is not ready until the cluster has formed, for which its peers must reach it.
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
  # As many as the cluster file gives this data centre. Scaling neither adds nor removes a server.
  replicas: 3
  # No server is ready until all have met.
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
          # A data centre's servers must not fail together.
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: *labels
          # Nor should data centres, so each keeps out of the others' zones.
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: quorate
                  matchExpressions:
                    - { key: app.kubernetes.io/instance, operator: NotIn, values: [DC_NAME] }
      containers:
        - name: quorate
          image: IMAGE
          args:
            - serve
            - --config=/etc/quorate/cluster.toml
            - --server=$(POD_NAME)
            - --dc=DC_NAME
            - --data=/var/lib/quorate
            - --listen=0.0.0.0:7401
            - --listen-http=0.0.0.0:7501
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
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
        # cluster.toml, ca.pem, and a certificate and a key for each of this data centre's servers.
        # A pod uses the pair that has its name, by server-{server}.pem in the cluster file.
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
# A drain takes one server at a time. The data centres of a Kubernetes cluster share this budget,
# since one server from each could be a majority of the voters.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: quorate
