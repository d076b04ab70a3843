global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - recording.yml
  - alerts.yml

scrape_configs:
  # One job for each prefix, with all of its workers: rules and dashboards add up by job.
  - job_name: dualpace
    static_configs:
      - targets: [worker-1:9464, worker-2:9464]
