# Four validators of equal weight. docs/deploying.md says how to use this, and chain.sh makes the
# Secret and the ConfigMap that it names.

apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fhs
spec:
  serviceName: fhs-peers
  replicas: 4
  # No validator is ready until a quorum runs, so none may wait for another.
  podManagementPolicy: Parallel
  # A rolling update takes the next validator away only once the last has been voting for a while.
  minReadySeconds: 15
  selector:
    matchLabels: { app.kubernetes.io/name: fhs }
  template:
    metadata:
      labels: { app.kubernetes.io/name: fhs }
    spec:
      # The node gives itself 30 seconds to stop.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      # They would make variables such as FHS_RPC_PORT, which look like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 7600
        runAsGroup: 7600
        fsGroup: 7600
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      # Two validators on one machine fail together. Make this DoNotSchedule in earnest.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: fhs }

      # All pods share one Secret. This copies the pod's own keys to memory, and the node sees no others.
      initContainers:
        - name: keys
          image: fhs
          imagePullPolicy: IfNotPresent
          command:
            - sh
            - -ec
            - |
              cd /run/fhs/secret
              for file in "$POD".*; do install -m 600 "$file" "/run/fhs/keys/${file#"$POD".}"; done
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          volumeMounts:
            - { name: secret, mountPath: /run/fhs/secret, readOnly: true }
            - { name: keys, mountPath: /run/fhs/keys }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }

      containers:
        - name: fhs
          image: fhs
          imagePullPolicy: IfNotPresent
          args: [run]
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            # These take IPv4 and IPv6 alike.
            - { name: FHS_NETWORK_LISTEN, value: "[::]:7600" }
            - { name: FHS_RPC_LISTEN, value: "[::]:7601" }
            - { name: FHS_METRICS_LISTEN, value: "[::]:7602" }
            - name: FHS_RPC_ALLOWED_HOSTS
              value: fhs-rpc,fhs-rpc.$(NAMESPACE),fhs-rpc.$(NAMESPACE).svc,fhs-rpc.$(NAMESPACE).svc.cluster.local,$(POD).fhs-peers
            - { name: FHS_STORAGE_MARK_DIR, value: /var/lib/fhs-mark }
          ports:
            - { name: peers, containerPort: 7600 }
            - { name: rpc, containerPort: 7601 }
            - { name: metrics, containerPort: 7602 }
          # Opening a large database, or founding a large genesis, may take minutes.
          startupProbe:
            httpGet: { path: /health/live, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 900
          # Never /health: a halted chain makes every node unready, and a restart is no cure for that.
          livenessProbe:
            httpGet: { path: /health/live, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /health, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 2
          # No limit on the CPU: a throttled validator misses its turns.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          volumeMounts:
            - { name: home, mountPath: /var/lib/fhs }
            - { name: mark, mountPath: /var/lib/fhs-mark }
            - { name: keys, mountPath: /var/lib/fhs/keys, readOnly: true }
            - { name: chain, mountPath: /var/lib/fhs/genesis.json, subPath: genesis.json, readOnly: true }
            - { name: chain, mountPath: /var/lib/fhs/config.toml, subPath: config.toml, readOnly: true }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }

      volumes:
        - name: secret
          secret: { secretName: fhs-keys, defaultMode: 288 } # 0440
        - name: keys
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
        - name: chain
          configMap: { name: fhs-chain }

  volumeClaimTemplates:
    - metadata: { name: home }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
    # The mark shows that a database has lost votes, so it must not be wiped or restored with one.
    # Every vote waits for a write to it: give it as fast a disk as the database has.
    - metadata: { name: mark }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }

---
# Gives each pod the name by which its peers dial it, such as fhs-0.fhs-peers.
apiVersion: v1
kind: Service
metadata:
  name: fhs-peers
spec:
  clusterIP: None
  # A node becomes ready only by reaching its peers, so they must find it while it is not.
  publishNotReadyAddresses: true
  ipFamilyPolicy: PreferDualStack
  selector: { app.kubernetes.io/name: fhs }
  ports:
    - { name: peers, port: 7600, targetPort: peers }
    - { name: metrics, port: 7602, targetPort: metrics }

---
# For clients. It leads only to nodes that are ready.
apiVersion: v1
kind: Service
metadata:
  name: fhs-rpc
spec:
  ipFamilyPolicy: PreferDualStack
  selector: { app.kubernetes.io/name: fhs }
  ports:
    - { name: rpc, port: 7601, targetPort: rpc }

---
# A quorum is more than two thirds of the weight: 3 of 4, 5 of 7, 7 of 10.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fhs
spec:
  minAvailable: 3
  selector:
    matchLabels: { app.kubernetes.io/name: fhs }
