#!/usr/bin/env bash
# Runs Prometheus and Grafana on loopback, watching the nodes in targets.json, until interrupted.
set -euo pipefail

usage() {
  cat <<'END'
Usage: start.sh [--docker]

Runs the `prometheus` and `grafana` on the PATH or, with --docker, their images.

  PROMETHEUS_PORT  default 9090
  GRAFANA_PORT     default 3000
  GRAFANA_HOME     where Grafana is installed; default /usr/share/grafana
END
}

fail() {
  echo "error: $1" >&2
  exit 1
}

case "$*" in
  "") in_docker=false ;;
  --docker) in_docker=true ;;
  -h | --help) usage && exit 0 ;;
  *) usage >&2 && exit 2 ;;
esac

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
prometheus_address=127.0.0.1:${PROMETHEUS_PORT:-9090}
grafana_port=${GRAFANA_PORT:-3000}
[[ -f $here/targets.json ]] ||
  fail "$here has no targets.json. Run the copy of this script that fhs devnet writes, or list your nodes there."

grafana_settings=(
  "FHS_PROMETHEUS_URL=http://$prometheus_address"
  "FHS_DASHBOARDS=$here/grafana/dashboards"
  "GF_PATHS_PROVISIONING=$here/grafana/provisioning"
  "GF_PATHS_DATA=$here/data/grafana"
  "GF_PATHS_LOGS=$here/data/grafana"
  "GF_PATHS_PLUGINS=$here/data/grafana/plugins"
  "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH=$here/grafana/dashboards/chain.json"
  GF_SERVER_HTTP_ADDR=127.0.0.1
  "GF_SERVER_HTTP_PORT=$grafana_port"
  GF_AUTH_ANONYMOUS_ENABLED=true
  GF_ANALYTICS_REPORTING_ENABLED=false
  GF_ANALYTICS_CHECK_FOR_UPDATES=false
  GF_LOG_LEVEL=warn
)

grafana=()
if $in_docker; then
  command -v docker >/dev/null || fail "docker is not installed."
  # The host's network, because the nodes listen on its loopback.
  container=(docker run --rm --network host --user "$(id -u):$(id -g)" --volume "$here:$here")
  prometheus=("${container[@]}" prom/prometheus:v3.5.0)
  grafana=("${container[@]}" "${grafana_settings[@]/#/--env=}" grafana/grafana:12.1.0)
else
  command -v prometheus >/dev/null ||
    fail "prometheus is not installed. Install it (apt install prometheus), or pass --docker."
  prometheus=(prometheus)
  if command -v grafana >/dev/null; then
    grafana=(env "${grafana_settings[@]}" grafana server --homepath "${GRAFANA_HOME:-/usr/share/grafana}")
  fi
fi

servers=()
trap 'kill "${servers[@]}" 2>/dev/null || true; wait' EXIT
trap 'exit 0' INT TERM

mkdir -p "$here/data/prometheus" "$here/data/grafana/plugins"
"${prometheus[@]}" --config.file="$here/prometheus.yml" --storage.tsdb.path="$here/data/prometheus" \
  --web.listen-address="$prometheus_address" --log.level=warn &
servers+=($!)
echo "Prometheus  http://$prometheus_address"

if ((${#grafana[@]} > 0)); then
  "${grafana[@]}" &
  servers+=($!)
  echo "Grafana     http://127.0.0.1:$grafana_port"
else
  echo "Grafana is not installed, so there are no dashboards. Install it, or pass --docker." >&2
fi

wait -n || true
fail "a server has stopped; its message is above. If its port is taken, set PROMETHEUS_PORT or GRAFANA_PORT."
