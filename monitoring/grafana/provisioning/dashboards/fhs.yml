# Grafana fills in the variable from its environment.
apiVersion: 1
providers:
  - name: fhs
    folder: fhs
    type: file
    options:
      path: $FHS_DASHBOARDS
