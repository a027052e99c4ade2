# Grafana fills in the variable from its environment.
apiVersion: 1
datasources:
  - name: fhs
    uid: fhs-prometheus
    type: prometheus
    access: proxy
    url: $FHS_PROMETHEUS_URL
    isDefault: true
    jsonData:
      timeInterval: 5s # The scrape interval, from which Grafana derives its rate windows.
