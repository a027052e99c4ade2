# Paths are relative to this file. Dashboards and alerts rely on the job's name, and on the `chain`
# and `node` labels that targets.json gives each target.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fhs
    file_sd_configs:
      - files: [targets.json]
