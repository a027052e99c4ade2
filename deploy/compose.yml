# Four validators, Prometheus and Grafana. From the repository's root:
#   docker compose -f deploy/compose.yml up --build
# JSON-RPC and the explorer are at http://127.0.0.1:7601, and Grafana at http://127.0.0.1:3000.

name: fhs

x-node: &node
  image: fhs
  pull_policy: never
  restart: on-failure
  stop_grace_period: 40s
  volumes: ["chain:/var/lib/fhs"]
  depends_on:
    ceremony:
      condition: service_completed_successfully

services:
  ceremony:
    image: fhs
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: ["bash", "/ceremony.sh", "/var/lib/fhs"]
    command: ["node0:7600", "node1:7600", "node2:7600", "node3:7600"]
    volumes: ["chain:/var/lib/fhs", "./ceremony.sh:/ceremony.sh:ro"]

  node0:
    <<: *node
    environment: { FHS_HOME: /var/lib/fhs/node0, FHS_RPC_ALLOWED_HOSTS: node0 }
    ports: ["127.0.0.1:7601:7601"]
  node1:
    <<: *node
    environment: { FHS_HOME: /var/lib/fhs/node1, FHS_RPC_ALLOWED_HOSTS: node1 }
    ports: ["127.0.0.1:7611:7601"]
  node2:
    <<: *node
    environment: { FHS_HOME: /var/lib/fhs/node2, FHS_RPC_ALLOWED_HOSTS: node2 }
    ports: ["127.0.0.1:7621:7601"]
  node3:
    <<: *node
    environment: { FHS_HOME: /var/lib/fhs/node3, FHS_RPC_ALLOWED_HOSTS: node3 }
    ports: ["127.0.0.1:7631:7601"]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ../monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./targets.json:/etc/prometheus/targets.json:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      FHS_PROMETHEUS_URL: http://prometheus:9090
      FHS_DASHBOARDS: /etc/fhs/dashboards
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      # One by one, since Grafana expects its other provisioning folders to be there.
      - ../monitoring/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../monitoring/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../monitoring/grafana/dashboards:/etc/fhs/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  chain:
