# See docs/monitoring.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: foo-proxy
    static_configs:
      # Each proxy's --http address.
      - targets: ["127.0.0.1:8088", "127.0.0.1:8089"]
