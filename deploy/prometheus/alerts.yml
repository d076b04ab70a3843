# The planner's series vanish for some seconds when planning moves to another worker. last_over_time covers
# that gap, which would otherwise restart each `for`.
groups:
  - name: dualpace-alerts
    rules:
      - alert: DualpaceOverspend
        expr: last_over_time(job:dualpace_ledger_over_budget_micros:max[2m]) / 1e6 > 0
        labels:
          severity: critical
        annotations:
          summary: Spend is {{ $value | printf "%.6f" }} above budgets.
          runbook_url: docs/alerts.md#dualpaceoverspend

      - alert: DualpaceCampaignOffPace
        expr: |
          last_over_time(job_campaign:dualpace_campaign_pacing_ratio:paced[2m]) < 0.75
          or last_over_time(job_campaign:dualpace_campaign_pacing_ratio:paced[2m]) > 1.25
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Campaign {{ $labels.campaign }} is at {{ $value | humanizePercentage }} of its planned spend.
          runbook_url: docs/alerts.md#dualpacecampaignoffpace

      - alert: DualpaceShortfallComing
        expr: last_over_time(job_campaign:dualpace_campaign_shortfall:ratio[2m]) > 0.1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Campaign {{ $labels.campaign }} is forecast to leave {{ $value | humanizePercentage }} of its budget.
          runbook_url: docs/alerts.md#dualpaceshortfallcoming

      - alert: DualpaceGoalAtRisk
        expr: last_over_time(job_campaign:dualpace_campaign_goal_shortfall:ratio[2m]) > 0.01
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Campaign {{ $labels.campaign }} is forecast to miss {{ $value | humanizePercentage }} of its goal.
          runbook_url: docs/alerts.md#dualpacegoalatrisk

      - alert: DualpaceLateMoney
        expr: |
          job_campaign:dualpace_campaign_late_micros:delta1h
          / (job_campaign:dualpace_campaign_late_micros:delta1h + job_campaign:dualpace_campaign_spend_micros:delta1h)
          > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Campaign {{ $labels.campaign }} cannot bill {{ $value | humanizePercentage }} of what it spent in the last hour.
          runbook_url: docs/alerts.md#dualpacelatemoney

      # Written with `unless`, so that it also fires when there has never been a plan.
      - alert: DualpacePricesStale
        expr: |
          job:dualpace_impressions:rate5m > 1
          unless on (job) (dualpace_prices_age_seconds < 1800 or dualpace_prices_stream_age_seconds < 1800)
          unless on (job) (
            sum by (job) (dualpace_campaigns{state!="ended"}) == 0
            and on (job) dualpace_campaigns{state="ended"} > 0
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Traffic is flowing, and there is no plan from the last 30 minutes.
          runbook_url: docs/alerts.md#dualpacepricesstale

      - alert: DualpaceLagGrowing
        expr: |
          last_over_time(job:dualpace_lag_records:sum[2m]) > 1000
          and deriv(job:dualpace_lag_records:sum[5m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Workers are {{ $value | humanize }} records behind, and losing ground.
          runbook_url: docs/alerts.md#dualpacelaggrowing

      - alert: DualpaceManyRejects
        expr: |
          job:dualpace_rejects:rate5m / (job:dualpace_rejects:rate5m + job:dualpace_impressions:rate5m) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Rejects are {{ $value | humanizePercentage }} of inputs.
          runbook_url: docs/alerts.md#dualpacemanyrejects

      - alert: DualpaceShardUnowned
        expr: job:dualpace_shards_unowned:count > 0 or on () absent(job:dualpace_shards_unowned:count)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A shard has no worker, so its impressions get no answers.
          runbook_url: docs/alerts.md#dualpaceshardunowned

      - alert: DualpaceShardFailed
        expr: max by (job, shard) (last_over_time(dualpace_shard_failed_offset[1m]))
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Shard {{ $labels.shard }} cannot apply offset {{ $value | printf "%.0f" }} of its log.
          runbook_url: docs/alerts.md#dualpaceshardfailed

      # The stream's clock stops when traffic does, so this looks at the skew only while traffic flows.
      - alert: DualpaceStreamTimeAdrift
        expr: |
          max by (job) (abs(last_over_time(dualpace_stream_time_skew_seconds[2m]))) > 600
          and on (job) job:dualpace_impressions:rate5m + job:dualpace_rejects:rate5m > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The stream's time is {{ $value | humanizeDuration }} from the wall clock.
          runbook_url: docs/alerts.md#dualpacestreamtimeadrift

      - alert: DualpaceWrongTimes
        expr: |
          sum by (job) (max by (job, side) (rate(dualpace_off_time_impressions_total[5m])))
          / (job:dualpace_impressions:rate5m + job:dualpace_rejects:rate5m) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Times are far from the stream's in {{ $value | humanizePercentage }} of inputs.
          runbook_url: docs/alerts.md#dualpacewrongtimes

      - alert: DualpaceWorkerDown
        expr: up == 0 and on (job) count by (job) (last_over_time(dualpace_build_info[1d]))
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The worker at {{ $labels.instance }} cannot be scraped.
          runbook_url: docs/alerts.md#dualpaceworkerdown

      # While a backlog is being admitted, a partition may have to wait for the others, which is no fault.
      - alert: DualpaceInputsUnread
        expr: |
          max by (job, topic) (dualpace_unread_seconds) > 60
          unless on (job) max_over_time(dualpace_catching_up{state=~"admitting|plan"}[1m]) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Records of {{ $labels.topic }} are waiting, and no worker takes them.
          runbook_url: docs/alerts.md#dualpaceinputsunread

      - alert: DualpaceInputsUnreachable
        expr: max by (job) (dualpace_inputs_unreachable) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Workers cannot reach some of their input partitions.
          runbook_url: docs/alerts.md#dualpaceinputsunreachable

      # The wait lets a rotation pass in which Kafka and the worker's files change a few seconds apart.
      - alert: DualpaceSignInRefused
        expr: dualpace_sign_in_refused == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The worker at {{ $labels.instance }} cannot sign in to Kafka.
          runbook_url: docs/alerts.md#dualpacesigninrefused

      # A worker often finds such a loss as it starts, before its first scrape, so `increase` would miss it.
      - alert: DualpaceInputsLost
        expr: |
          sum by (job) (
            dualpace_lost_inputs_total and time() - dualpace_lost_inputs_timestamp_seconds < 3600
          ) > 0
        labels:
          severity: critical
        annotations:
          summary: Kafka removed {{ $value | printf "%.0f" }} records that no worker had read.
          runbook_url: docs/alerts.md#dualpaceinputslost

      # The last value is kept for a while, so that a move of the planner does not begin the wait again.
      - alert: DualpaceCapMemoryFilling
        expr: max by (job, shard) (last_over_time(dualpace_capped_wins_ratio[2m])) > 0.9
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Shard {{ $labels.shard }} is at {{ $value | humanizePercentage }} of its limit on capped wins.
          runbook_url: docs/alerts.md#dualpacecapmemoryfilling
